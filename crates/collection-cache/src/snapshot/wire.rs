//! Numbers and runs, as the format writes them. A *run* is a length followed by that many bytes.

use super::error::{Fault, Result};

fn cut_short() -> Fault {
    Fault::damaged("a part runs past the end of what holds it")
}

/// Appends a number as LEB128: seven bits a byte, the lowest first.
#[inline]
pub(super) fn put_number(out: &mut Vec<u8>, number: u64) {
    leb128::write::unsigned(out, number).expect("a `Vec` takes any write");
}

#[inline]
pub(super) fn put_run(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Puts a number in place of the one byte that was left for it, before what has been written since.
#[inline]
pub(super) fn fill_in(out: &mut Vec<u8>, place: usize, number: usize) {
    if number < 0x80 {
        out[place] = number as u8;
    } else {
        let mut digits = Vec::new();
        put_number(&mut digits, number as u64);
        out.splice(place..=place, digits);
    }
}

/// The bytes that are yet to be read.
#[derive(Clone, Copy)]
pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk().ok_or_else(cut_short)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub(super) fn number(&mut self) -> Result<u64> {
        leb128::read::unsigned(&mut self.0).map_err(|error| match error {
            leb128::read::Error::IoError(_) => cut_short(),
            leb128::read::Error::Overflow => Fault::damaged("a number has more than 64 bits"),
        })
    }

    #[inline]
    pub(super) fn run(&mut self) -> Result<&'a [u8]> {
        let length = usize::try_from(self.number()?).map_err(|_| cut_short())?;
        self.0.split_off(..length).ok_or_else(cut_short)
    }

    #[inline]
    pub(super) fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.run()?).map_err(|_| Fault::damaged("a string is not UTF-8"))
    }
}
