//! What surrounds a snapshot's body: the magic number, the version, the length and the checksums.
//!
//! The header has a checksum of its own, so that a damaged length is not taken for truncation, nor
//! a damaged version for a newer one.

use std::io::{self, Read, Write};

use super::error::{Fault, Result, SnapshotErrorKind as Kind};

const MAGIC: &[u8; 8] = b"\x89CCSNAP\n";
const VERSION: u32 = 2;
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

/// The format's version, and a body that has passed its checksum.
pub(super) type Body = (u32, Vec<u8>);

/// Reads one snapshot and not a byte more.
pub(super) fn read(reader: &mut dyn Read) -> Result<Body> {
    let header = read_up_to(reader, HEADER)?;
    if !MAGIC.starts_with(&header[..header.len().min(MAGIC.len())]) {
        let why = "it is not a snapshot: it lacks the magic number";
        return Err(Fault::new(Kind::NotASnapshot, why));
    }
    let header = verified(header, 0, HEADER)?;
    let version = u32::from_le_bytes(std::array::from_fn(|i| header[8 + i]));
    let length = u64::from_le_bytes(std::array::from_fn(|i| header[12 + i]));
    match version {
        0 => Err(Fault::damaged("there is no format version 0")),
        1..=VERSION => {
            let length = length.saturating_add(CHECKSUM);
            verified(read_up_to(reader, length)?, HEADER, length).map(|body| (version, body))
        }
        _ => {
            let why = format!(
                "it has the newer format version {version}, and this release reads up to {VERSION}"
            );
            Err(Fault::new(Kind::NewerVersion, why))
        }
    }
}

/// As [`read`], where the snapshot is all that there should be.
pub(super) fn read_whole(reader: &mut dyn Read) -> Result<Body> {
    let body = read(reader)?;
    let whole = read_up_to(reader, 1)?.is_empty().then_some(body);
    whole.ok_or_else(|| Fault::damaged("more bytes follow its end"))
}

/// This allocates only for the bytes that arrive, however large `most` is.
fn read_up_to(reader: &mut dyn Read, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(most).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Checks a part that begins at `offset` and should be `length` bytes long, and takes its checksum off its end.
fn verified(mut part: Vec<u8>, offset: u64, length: u64) -> Result<Vec<u8>> {
    if (part.len() as u64) < length {
        let end = offset + part.len() as u64;
        let why = format!("it is truncated: it ends after {end} bytes");
        return Err(Fault::new(Kind::Truncated, why));
    }
    let checksum = part.split_off(part.len() - CHECKSUM as usize);
    if checksum != crc32fast::hash(&part).to_le_bytes() {
        return Err(Fault::damaged("it fails a checksum"));
    }
    Ok(part)
}
