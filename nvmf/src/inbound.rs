//! Bytes read from a socket and not yet parsed.

/// Room for the longest head.
const HEAD_BYTES_MAX: usize = 256;

pub(crate) struct Inbound {
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Inbound {
    pub fn new(bytes: usize) -> Self {
        Self { buffer: vec![0; bytes + HEAD_BYTES_MAX].into(), start: 0, end: 0 }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    #[inline]
    pub fn take(&mut self, most: usize) -> &[u8] {
        let taken = self.start..self.end.min(self.start + most);
        self.start = taken.end;
        &self.buffer[taken]
    }

    /// Where to read more, up to `most`. Call it when no more than part of a head is left.
    pub fn room(&mut self, most: usize) -> &mut [u8] {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        let end = self.buffer.len().min(self.end.saturating_add(most));
        &mut self.buffer[self.end..end]
    }

    pub fn filled(&mut self, bytes: usize) {
        self.end += bytes;
    }
}
