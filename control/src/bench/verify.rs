//! Gives each write contents of its own, and checks each read against the last.

use anyhow::{Result, bail};
use rangemap::RangeMap;

use super::trace::Access;

const SECTOR: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// Writes what the replay will find wherever it has not written.
    Fill,
    Replay,
}

/// One volume's.
pub struct Verifier {
    pass: Pass,
    writes: u64,
    /// The write that each byte is from.
    written: RangeMap<u64, u64>,
    in_flight: Vec<(u64, Access)>,
}

fn contents(offset: u64, write: u64) -> [u8; SECTOR] {
    let mut sector = [0; SECTOR];
    fastrand::Rng::with_seed(offset ^ write.wrapping_mul(0x9e37_79b9_7f4a_7c15)).fill(&mut sector);
    sector
}

impl Verifier {
    pub fn new(pass: Pass) -> Self {
        Self { pass, writes: 0, written: RangeMap::new(), in_flight: Vec::new() }
    }

    /// Commands in flight together take effect in any order, so those where that matters wait.
    pub fn admits(&self, next: &Access) -> bool {
        self.in_flight.iter().all(|(_, it)| {
            !(it.write || next.write)
                || it.bytes.end <= next.bytes.start
                || next.bytes.end <= it.bytes.start
        })
    }

    /// For a write, it fills `data`.
    pub fn start(&mut self, token: u64, access: &Access, data: &mut [u8]) {
        if access.write {
            self.writes += u64::from(self.pass == Pass::Replay);
            self.written.insert(access.bytes.clone(), self.writes);
            for (offset, sector) in access.bytes.clone().step_by(SECTOR).zip(data.as_chunks_mut().0)
            {
                *sector = contents(offset, self.writes);
            }
        }
        self.in_flight.push((token, access.clone()));
    }

    /// `data` starts with a read's. Returns whether it was one.
    pub fn finish(&mut self, token: u64, data: &[u8]) -> Result<bool> {
        let ended = self.in_flight.extract_if(.., |(it, _)| *it == token).next();
        let Some((_, Access { write: false, bytes })) = ended else { return Ok(false) };
        let mut sectors = data.as_chunks().0.iter();
        for offset in bytes.step_by(SECTOR) {
            let write = self.written.get(&offset).copied().unwrap_or(0);
            if sectors.next() != Some(&contents(offset, write)) {
                bail!("the sector at byte {offset} does not hold what was last written to it");
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_or_misplaced_sector_is_noticed() {
        let (mut verifier, mut old, mut new) = (Verifier::new(Pass::Replay), [0; 1024], [0; 1024]);
        let (write, read) =
            (Access { write: true, bytes: 512..1536 }, Access { write: false, bytes: 1024..1536 });
        for data in [&mut old, &mut new] {
            verifier.start(1, &write, data);
            assert!(!verifier.admits(&read) && !verifier.finish(1, &[]).unwrap());
        }
        for (data, is_right) in
            [(&new[512..], true), (&old[512..], false), (&new[..512], false), (&[], false)]
        {
            verifier.start(2, &read, &mut []);
            assert_eq!(verifier.finish(2, data).ok(), is_right.then_some(true));
        }
    }
}
