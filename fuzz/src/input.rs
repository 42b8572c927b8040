//! Reads choices from the fuzzer's bytes. Past their end it reads zeros.
//!
//! The kept inputs depend on this, which is why it is not a crate that may change.

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Up to `count`.
    pub fn bytes(&mut self, count: usize) -> &'a [u8] {
        self.0.split_off(..count.min(self.0.len())).unwrap_or_default()
    }

    pub fn byte(&mut self) -> u8 {
        self.bytes(1).first().copied().unwrap_or(0)
    }

    /// Up to 255 bytes.
    pub fn run(&mut self) -> &'a [u8] {
        let count = self.byte();
        self.bytes(count.into())
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == count - 1
    }

    /// For an `end` up to 65,536.
    pub fn below(&mut self, end: usize) -> usize {
        let high = if end > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % end.max(1)
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Mostly small, or near `old`, or near a power of two.
    pub fn number(&mut self, old: u64) -> u64 {
        let (kind, byte) = (self.byte(), u64::from(self.byte()));
        let near = |number: u64| number.wrapping_add((kind >> 3 & 3).into()).wrapping_sub(2);
        match kind % 8 {
            0 | 1 => byte % 12,
            2 => byte,
            3 => byte << (kind >> 3),
            4 => near(old),
            5 => near(1 << (byte % 64)),
            6 => near(0).wrapping_sub(byte % 2 * 4094),
            _ => self.bytes(7).iter().fold(byte, |number, &byte| number << 8 | u64::from(byte)),
        }
    }

    /// Changes one little-endian number of `bytes`, which starts at a multiple of `step`.
    pub fn change(&mut self, bytes: &mut [u8], step: usize) {
        let at = self.below(bytes.len() / step) * step;
        let width = self.pick(&[1, 2, 4, 4, 5, 8, 8]).min(bytes.len() - at);
        let (field, mut old) = (&mut bytes[at..at + width], [0; 8]);
        old[..width].copy_from_slice(field);
        field.copy_from_slice(&self.number(u64::from_le_bytes(old)).to_le_bytes()[..width]);
    }
}
