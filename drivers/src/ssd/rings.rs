//! A submission queue and its completion queue, with a page of scratch for each command.

use std::io;
use std::sync::Arc;

use crate::PAGE_BYTES;
use crate::nvme::{Command, Completion, register};
use crate::pci::{BusAddress, DmaMemory, Function, fence};

pub(super) const ENTRIES_MAX: u16 = 256;
const COMPLETIONS: usize = ENTRIES_MAX as usize * size_of::<Command>();
const SCRATCH: usize = COMPLETIONS + ENTRIES_MAX as usize * size_of::<Completion>();

/// The admin queues are 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueueId(pub u16);

/// What the controller is told of a pair of rings.
pub(super) struct Layout {
    pub id: QueueId,
    pub entries: u16,
    memory: DmaMemory,
}

impl Layout {
    pub fn submissions(&self) -> BusAddress {
        self.memory.bus(0)
    }

    pub fn completions(&self) -> BusAddress {
        self.memory.bus(COMPLETIONS)
    }
}

pub(super) struct Rings {
    pub layout: Arc<Layout>,
    doorbells: [u32; 2],
    tail: u16,
    head: u16,
    /// The tail and the head that the controller knows.
    rung: [u16; 2],
    phase: bool,
}

impl Rings {
    /// Doorbells are `stride` bytes apart.
    pub fn new(
        function: &dyn Function,
        id: QueueId,
        entries: u16,
        stride: u32,
    ) -> io::Result<Self> {
        let memory = DmaMemory::new(function, SCRATCH / PAGE_BYTES + usize::from(entries))?;
        let doorbells =
            [0, 1].map(|which| register::DOORBELLS + (2 * u32::from(id.0) + which) * stride);
        let layout = Arc::new(Layout { id, entries, memory });
        Ok(Self { layout, doorbells, tail: 0, head: 0, rung: [0; 2], phase: true })
    }

    /// How many commands may be in flight. Then neither ring can fill.
    pub fn slots(&self) -> usize {
        usize::from(self.layout.entries) - 1
    }

    /// The memory, and where in it the scratch page of a slot is.
    #[inline]
    pub fn scratch(&self, slot: usize) -> (&DmaMemory, usize) {
        (&self.layout.memory, SCRATCH + slot * PAGE_BYTES)
    }

    /// For a controller that has forgotten the queues.
    pub fn rewind(&mut self) {
        self.layout.memory.zero(COMPLETIONS..SCRATCH);
        (self.tail, self.head, self.rung, self.phase) = (0, 0, [0; 2], true);
    }

    #[inline]
    fn after(&self, index: u16) -> u16 {
        if index + 1 == self.layout.entries { 0 } else { index + 1 }
    }

    #[inline]
    pub fn push(&mut self, command: &Command) {
        self.layout.memory.put(usize::from(self.tail) * size_of::<Command>(), command);
        self.tail = self.after(self.tail);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Completion> {
        let at = COMPLETIONS + usize::from(self.head) * size_of::<Completion>();
        let second_half: [u8; 8] = self.layout.memory.get(at + 8);
        if (second_half[6] & 1 == 1) != self.phase {
            return None;
        }
        // The phase is written last, so the entry and its data must be read after it.
        fence();
        self.head = self.after(self.head);
        self.phase ^= self.head == 0;
        Some(self.layout.memory.get(at))
    }

    /// Tells the controller of all that has been pushed and popped, with a write for each.
    #[inline]
    pub fn ring(&mut self, function: &dyn Function) {
        // Room for completions first, before the commands that may need it.
        for (which, now) in [(1, self.head), (0, self.tail)] {
            if std::mem::replace(&mut self.rung[which], now) != now {
                function.write(self.doorbells[which], now.into());
            }
        }
    }
}
