//! What waits to be sent on a connection: headers in a buffer, data in the store's own pages.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};
use std::ops::Range;

use skink_drivers::Page;

/// Fifteen 4 KiB reads with their headers, which fill one TCP segment. The host starts on those
/// while we read its next commands, where a longer send would make the two take turns.
const SLICES_MAX: usize = 31;

#[derive(Default)]
pub(super) struct Outbound {
    /// Append here.
    pub bytes: Vec<u8>,
    sent: usize,
    /// Each page goes after the bytes up to its position.
    pages: VecDeque<(usize, Page, Range<usize>)>,
}

#[derive(Default)]
pub(super) struct Sent {
    pub bytes: usize,
    pub pages: usize,
    /// The socket took less than it was offered.
    pub blocked: bool,
}

impl Outbound {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.sent == self.bytes.len() && self.pages.is_empty()
    }

    /// The bytes queued, not counting pages.
    pub fn backlog(&self) -> usize {
        self.bytes.len() - self.sent
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    #[inline]
    pub fn push_page(&mut self, page: Page, part: Range<usize>) {
        self.pages.push_back((self.bytes.len(), page, part));
    }

    /// Makes one attempt.
    pub fn send(&mut self, stream: &mut impl Write) -> io::Result<Sent> {
        let mut slices = [IoSlice::new(&[]); SLICES_MAX];
        let (mut count, mut position, mut end) = (0, self.sent, self.bytes.len());
        for (at, page, part) in &self.pages {
            if count + 3 > SLICES_MAX {
                end = *at;
                break;
            }
            if position < *at {
                (slices[count], count, position) =
                    (IoSlice::new(&self.bytes[position..*at]), count + 1, *at);
            }
            (slices[count], count) = (IoSlice::new(&page[part.clone()]), count + 1);
        }
        slices[count] = IoSlice::new(&self.bytes[position..end]);
        let slices = &slices[..=count];
        let offered: usize = slices.iter().map(|slice| slice.len()).sum();
        let bytes = match stream.write_vectored(slices) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(Sent::default()),
            result => result?,
        };
        Ok(Sent { bytes, pages: self.advance(bytes), blocked: bytes < offered })
    }

    /// Returns how many pages were finished.
    fn advance(&mut self, mut bytes: usize) -> usize {
        let before = self.pages.len();
        while let Some((at, _, part)) = self.pages.front_mut() {
            let header = bytes.min(*at - self.sent);
            let data = (bytes - header).min(part.len());
            (self.sent, part.start, bytes) =
                (self.sent + header, part.start + data, bytes - header - data);
            if part.start < part.end {
                break;
            }
            self.pages.pop_front();
        }
        self.sent += bytes;
        if self.sent >= self.backlog() {
            self.bytes.drain(..self.sent);
            self.pages.iter_mut().for_each(|(at, ..)| *at -= self.sent);
            self.sent = 0;
        }
        before - self.pages.len()
    }
}
