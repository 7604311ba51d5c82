//! What surrounds a snapshot's body: the magic number, the version, the length and the checksums.
//!
//! The header has a checksum of its own, so that a damaged length is not taken for truncation, nor
//! a damaged version for a newer one.

use std::io::{self, Read, Write};

use super::error::Problem;

const MAGIC: &[u8; 8] = b"\x89CCSNAP\n";
pub(super) const VERSION: u32 = 1;
const HEADER: u64 = 24;
const CHECKSUM: u64 = 4;
/// This many bytes are gathered for one call of the writer.
const CHUNK: usize = 64 << 10;

/// Writes the pieces of a body, which are `length` bytes in all, and flushes.
pub(super) fn write<'a>(
    writer: &mut dyn Write,
    length: usize,
    pieces: impl Iterator<Item = &'a [u8]>,
) -> io::Result<()> {
    let (version, length) = (VERSION.to_le_bytes(), (length as u64).to_le_bytes());
    let mut header = [&MAGIC[..], &version, &length].concat();
    header.extend(crc32fast::hash(&header).to_le_bytes());
    writer.write_all(&header)?;

    let (mut chunk, mut checksum) = (Vec::new(), crc32fast::Hasher::new());
    for piece in pieces {
        chunk.extend_from_slice(piece);
        if chunk.len() >= CHUNK {
            checksum.update(&chunk);
            writer.write_all(&chunk)?;
            chunk.clear();
        }
    }
    checksum.update(&chunk);
    chunk.extend(checksum.finalize().to_le_bytes());
    writer.write_all(&chunk)?;
    writer.flush()
}

/// Reads one snapshot and not a byte more, and returns its checked body.
pub(super) fn read(reader: &mut dyn Read) -> Result<Vec<u8>, Problem> {
    let length = read_header(reader)?.saturating_add(CHECKSUM);
    let mut body = read_up_to(reader, length)?;
    if (body.len() as u64) < length {
        return Err(Problem::Truncated(HEADER + body.len() as u64));
    }
    let checked = verified(&body).ok_or_else(|| Problem::damaged("it fails its checksum"))?;
    body.truncate(checked.len());
    Ok(body)
}

/// As [`read`], where the snapshot is all that there should be.
pub(super) fn read_whole(reader: &mut dyn Read) -> Result<Vec<u8>, Problem> {
    let body = read(reader)?;
    if !read_up_to(reader, 1)?.is_empty() {
        return Err(Problem::damaged("more bytes follow its end"));
    }
    Ok(body)
}

/// Returns the body's length.
fn read_header(reader: &mut dyn Read) -> Result<u64, Problem> {
    let header = read_up_to(reader, HEADER)?;
    if !header
        .iter()
        .zip(MAGIC)
        .all(|(found, magic)| found == magic)
    {
        return Err(Problem::NotASnapshot);
    }
    if (header.len() as u64) < HEADER {
        return Err(Problem::Truncated(header.len() as u64));
    }
    let version = u32::from_le_bytes(std::array::from_fn(|i| header[8 + i]));
    let length = u64::from_le_bytes(std::array::from_fn(|i| header[12 + i]));
    match (version, verified(&header)) {
        (VERSION, Some(_)) => Ok(length),
        (VERSION, None) => Err(Problem::damaged("its header fails its checksum")),
        (0, _) => Err(Problem::damaged("there is no format version 0")),
        (_, Some(_)) => Err(Problem::NewerVersion(version, VERSION)),
        (_, None) => Err(Problem::damaged(format_args!(
            "its header claims the newer format version {version}, but fails its checksum"
        ))),
    }
}

/// This allocates only for the bytes that arrive, however large `most` is.
fn read_up_to(reader: &mut dyn Read, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(most).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// What comes before the checksum that ends `bytes`, if the two agree.
fn verified(bytes: &[u8]) -> Option<&[u8]> {
    let (content, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(content) == u32::from_le_bytes(*checksum)).then_some(content)
}
