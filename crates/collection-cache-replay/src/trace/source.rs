//! Unpacks and decodes a stream, by what its first bytes say.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use anyhow::{Result, bail};
use bzip2::read::MultiBzDecoder;
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use liblzma::read::XzDecoder;
use liblzma::stream::{CONCATENATED, Stream};

use super::text::byte_size;

/// How many bytes the format of a binary file is judged from.
const START: u64 = 2400;

/// zstd and xz may keep a window of 2^27 bytes, which is enough for each of their levels.
const MAX_WINDOW_LOG: u32 = 27;

const UNREADABLE: &[(&[u8], &str)] = &[
    (
        b"PK\x03\x04",
        "it is a zip archive or a workbook; unpack it, or save it as CSV",
    ),
    (
        b"\x04\x22\x4d\x18",
        "it is compressed with lz4; pipe it through `lz4 -dc`",
    ),
    (b"\xd0\xcf\x11\xe0", "it is a workbook; save it as CSV"),
    (b"\xff\xfe\0\0", "it is in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is in UTF-32; save it as UTF-8"),
];

pub(super) type ByteStream<'a> = Box<dyn Read + 'a>;

#[derive(Clone, Copy)]
enum Compressor {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compressor {
    fn detect(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // The second pattern is a skippable frame, with which pzstd starts its files.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // A key may start with "BZh1" too, so a block or the end of the stream must follow.
            [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
                if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P\x90") =>
            {
                Some(Self::Bzip2)
            }
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
        }
    }

    /// Each decoder reads on through files that were joined with `cat`.
    fn decoder(self, input: ByteStream<'_>) -> Result<ByteStream<'_>> {
        Ok(match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(input)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::new(input)?;
                decoder.window_log_max(MAX_WINDOW_LOG)?;
                Box::new(decoder)
            }
            Self::Xz => {
                let window_and_tables = (1 << MAX_WINDOW_LOG) + (1 << 20);
                let stream = Stream::new_stream_decoder(window_and_tables, CONCATENATED)?;
                Box::new(XzDecoder::new_stream(input, stream))
            }
            Self::Bzip2 => Box::new(MultiBzDecoder::new(input)),
        })
    }
}

/// Bounds what a decoder gives, and explains its errors.
struct Unpacker<'a> {
    compressor: Compressor,
    decoder: ByteStream<'a>,
    unpacked: u64,
    limit: u64,
}

impl Read for Unpacker<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let name = self.compressor.name();
        let length = self.decoder.read(buffer).map_err(|error| {
            // Neither zstd nor xz gives this error a kind of its own.
            let cause = if error.to_string().contains("memory") {
                format!("its {name} window is over the limit of 128 MiB; unpack it with {name}")
            } else {
                format!("its {name} data is cut short or damaged ({error})")
            };
            io::Error::new(error.kind(), cause)
        })?;
        self.unpacked += length as u64;
        if self.unpacked > self.limit {
            let cause = format!(
                "it unpacks to more than the limit of {}; read a part with --first, \
                 or raise --max-unpacked",
                byte_size(self.limit)
            );
            return Err(io::Error::new(ErrorKind::FileTooLarge, cause));
        }
        Ok(length)
    }
}

/// The first bytes of `input` and the whole of it, both unpacked if it is compressed.
pub(super) fn unpack(input: &mut dyn Read, limit: u64) -> Result<(Vec<u8>, ByteStream<'_>)> {
    let (start, input) = peek(input)?;
    let Some(compressor) = Compressor::detect(&start) else {
        return Ok((start, input));
    };
    let (start, input) = peek(Unpacker {
        compressor,
        decoder: compressor.decoder(input)?,
        unpacked: 0,
        limit,
    })?;
    if Compressor::detect(&start).is_some() {
        let name = compressor.name();
        bail!("it is compressed twice; pipe it through `{name} -dc`");
    }
    Ok((start, input))
}

/// The text of `input`, in an encoding where ASCII bytes mean themselves.
pub(super) fn decode<'a>(
    start: &[u8],
    input: ByteStream<'a>,
    encoding: Option<&'static Encoding>,
) -> Result<Box<dyn BufRead + 'a>> {
    if let Some((_, cause)) = UNREADABLE.iter().find(|(it, _)| start.starts_with(it)) {
        bail!(*cause);
    }
    if start.get(257..262) == Some(b"ustar") && start.contains(&0) {
        bail!("it is a tar archive; unpack it, or pipe it through `tar -xO`");
    }
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .bom_override(true)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    Ok(Box::new(BufReader::with_capacity(1 << 16, decoded)))
}

/// The first bytes of `input`, and the whole of it.
fn peek<'a>(mut input: impl Read + 'a) -> Result<(Vec<u8>, ByteStream<'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(START).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}
