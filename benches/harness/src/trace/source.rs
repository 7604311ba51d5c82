//! Unpacks and decodes a stream, by what its first bytes say.

use std::io::{BufRead, BufReader, Cursor, Read};

use anyhow::{Context, Result, bail};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const GZIP: &[u8] = b"\x1f\x8b";

const UNREADABLE: &[(&[u8], &str)] = &[
    (GZIP, "it is gzipped twice; pipe it through `gzip -dc`"),
    (
        b"\x28\xb5\x2f\xfd",
        "it is compressed with zstd; pipe it through `zstd -dc`",
    ),
    (
        b"\xfd7zXZ\0",
        "it is compressed with xz; pipe it through `xz -dc`",
    ),
    (
        b"BZh91AY&SY",
        "it is compressed with bzip2; pipe it through `bzip2 -dc`",
    ),
    (
        b"PK\x03\x04",
        "it is a zip archive or a workbook; unpack it, or save it as CSV",
    ),
    (b"\xd0\xcf\x11\xe0", "it is a workbook; save it as CSV"),
    (b"\xff\xfe\0\0", "it is in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is in UTF-32; save it as UTF-8"),
];

/// The text of `input`, in an encoding where ASCII bytes mean themselves.
pub(super) fn text<'a>(
    input: &'a mut dyn Read,
    encoding: Option<&'static Encoding>,
) -> Result<Box<dyn BufRead + 'a>> {
    let (mut start, mut input) = peek(input)?;
    if start.starts_with(GZIP) {
        (start, input) = peek(MultiGzDecoder::new(input)).context("its gzip data is damaged")?;
    }
    if let Some((_, cause)) = UNREADABLE
        .iter()
        .find(|(magic, _)| start.starts_with(magic))
    {
        bail!(*cause);
    }
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .bom_override(true)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    Ok(Box::new(BufReader::new(decoded)))
}

/// The first bytes of `input`, and the whole of it.
fn peek<'a>(mut input: impl Read + 'a) -> Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(16).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}
