//! Numbers and runs, as the format writes them. A *run* is a length followed by that many bytes.

use super::fault::Fault;

const CUT_SHORT: Fault = Fault::Damaged("a part runs past the end of what holds it");

/// Appends a number as LEB128: seven bits a byte, the lowest first.
#[inline]
pub(super) fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub(super) fn put_run(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// The place of a number that is known only once what follows it has been written.
#[must_use]
pub(super) struct Blank(usize);

impl Blank {
    #[inline]
    pub(super) fn leave(out: &mut Vec<u8>) -> Self {
        out.push(0);
        Self(out.len() - 1)
    }

    #[inline]
    pub(super) fn fill(self, out: &mut Vec<u8>, number: usize) {
        if number < 0x80 {
            out[self.0] = number as u8;
        } else {
            let mut digits = Vec::new();
            put_number(&mut digits, number as u64);
            out.splice(self.0..=self.0, digits);
        }
    }

    /// Fills in the number of bytes that follow, which makes them a run.
    #[inline]
    pub(super) fn fill_with_length(self, out: &mut Vec<u8>) {
        let length = out.len() - self.0 - 1;
        self.fill(out, length);
    }
}

/// The bytes that are yet to be read.
#[derive(Clone, Copy)]
pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let (head, rest) = self.0.split_first_chunk().ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub(super) fn number(&mut self) -> Result<u64, Fault> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let [byte] = self.array()?;
            let digit = u64::from(byte & 0x7f);
            if digit << shift >> shift != digit {
                break;
            }
            number |= digit << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Fault::Damaged("a number has more than 64 bits"))
    }

    #[inline]
    pub(super) fn run(&mut self) -> Result<&'a [u8], Fault> {
        let length = usize::try_from(self.number()?).map_err(|_| CUT_SHORT)?;
        self.0.split_off(..length).ok_or(CUT_SHORT)
    }

    #[inline]
    pub(super) fn text(&mut self) -> Result<&'a str, Fault> {
        str::from_utf8(self.run()?).map_err(|_| Fault::Damaged("a string is not UTF-8"))
    }
}
