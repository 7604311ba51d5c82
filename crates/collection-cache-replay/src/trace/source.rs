//! Unpacks and decodes a stream.

use std::io::{self, BufRead, BufReader, Cursor, Read, Take};

use anyhow::Result;
use bytesize::ByteSize;
use bzip2::read::MultiBzDecoder;
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use liblzma::read::XzDecoder;
use liblzma::stream::{CONCATENATED, Stream};

/// How many bytes the format of a binary file is judged from.
const START: u64 = 2400;

/// The memory that xz may take: its tables, and a window of 128 MiB, which is zstd's own limit.
const MAX_XZ_MEMORY: u64 = 129 << 20;

pub(super) type ByteStream<'a> = Box<dyn Read + 'a>;

/// The first bytes of `input` and the whole of it, both unpacked if it is compressed. Each decoder
/// reads on through files that were joined with `cat`.
pub(super) fn unpack(input: &mut dyn Read, limit: u64) -> Result<(Vec<u8>, ByteStream<'_>)> {
    let (start, input) = peek(input)?;
    let (name, decoder): (_, ByteStream<'_>) = match start[..] {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(MultiGzDecoder::new(input))),
        // The second pattern is a skippable frame, with which pzstd starts its files.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            ("zstd", Box::new(zstd::Decoder::new(input)?))
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            let stream = Stream::new_stream_decoder(MAX_XZ_MEMORY, CONCATENATED)?;
            ("xz", Box::new(XzDecoder::new_stream(input, stream)))
        }
        // A key may start with "BZh1" too, so a block or the end of the stream must follow.
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [b'B', b'Z', b'h', _, 0x17, ..] => {
            ("bzip2", Box::new(MultiBzDecoder::new(input)))
        }
        _ => return Ok((start, input)),
    };
    peek(Unpacker {
        name,
        decoder: decoder.take(limit.saturating_add(1)),
        limit,
    })
}

/// Bounds what a decoder gives, and says whose its errors are.
struct Unpacker<'a> {
    name: &'static str,
    /// It gives one byte more than the limit at most.
    decoder: Take<ByteStream<'a>>,
    limit: u64,
}

impl Read for Unpacker<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.decoder.read(buffer).map_err(|error| {
            let cause = format!("its {} data cannot be unpacked: {error}", self.name);
            io::Error::new(error.kind(), cause)
        })?;
        if self.decoder.limit() == 0 {
            return Err(io::Error::other(format!(
                "it unpacks to more than the limit of {}; read a part with --first, \
                 or raise --max-unpacked",
                ByteSize(self.limit)
            )));
        }
        Ok(length)
    }
}

/// The text of `input`, in an encoding where ASCII bytes mean themselves.
pub(super) fn decode<'a>(
    input: ByteStream<'a>,
    encoding: Option<&'static Encoding>,
) -> impl BufRead + 'a {
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .bom_override(true)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    BufReader::with_capacity(1 << 16, decoded)
}

/// The first bytes of `input`, and the whole of it.
fn peek<'a>(mut input: impl Read + 'a) -> Result<(Vec<u8>, ByteStream<'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(START).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}
