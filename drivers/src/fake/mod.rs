//! Controllers at the level of their registers, for testing the drivers against what an emulator
//! forgives or cannot do. Each notes every breach of its specification.

mod ahci;
mod bus;
mod medium;
mod nvme;
mod seccomp;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard};

pub use ahci::{Ahci, SataDisk, SataFault};
pub use bus::Bus;
pub use medium::Medium;
use nix::sys::eventfd::EventFd;
pub use nvme::{Nvme, NvmeFault};
pub use seccomp::forbid;

use crate::pci::{Function, GONE, Mapping, Region, lock};

/// What lies behind a fake's registers.
pub trait Model: Send + 'static {
    /// Answers the read of a register.
    fn read(&mut self, bus: &mut Bus, offset: u32) -> u32;
    /// Does at once whatever the write of a register asks for.
    fn write(&mut self, bus: &mut Bus, offset: u32, value: u32);
    /// Where the registers end.
    fn register_bytes(&self) -> u64;
}

/// A fake's state, which a test may look at and change.
pub struct Board<M> {
    /// The controller.
    pub model: M,
    /// Its way to memory.
    pub bus: Bus,
}

/// A PCI function with a model in it.
pub struct Fake<M> {
    board: Mutex<Board<M>>,
    recall: EventFd,
}

impl<M: Model> Fake<M> {
    /// With DMA forbidden, as after opening a real one.
    pub fn new(model: M) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            board: Mutex::new(Board { model, bus: Bus::default() }),
            recall: EventFd::new()?,
        }))
    }

    /// Holding this stops the driver at its next access.
    pub fn board(&self) -> MutexGuard<'_, Board<M>> {
        lock(&self.board)
    }

    /// Asks for the controller back, as the kernel does before it is unplugged.
    pub fn ask_back(&self) {
        let _ = self.recall.write(1);
    }
}

impl<M: Model> Function for Fake<M> {
    fn read(&self, offset: u32) -> u32 {
        let Board { model, bus } = &mut *self.board();
        // The real mapping turns to zeros.
        if bus.released {
            0
        } else if bus.removed {
            GONE
        } else {
            model.read(bus, offset)
        }
    }

    #[inline(never)]
    fn write(&self, offset: u32, value: u32) {
        let Board { model, bus } = &mut *self.board();
        if !bus.released && !bus.removed {
            model.write(bus, offset, value);
        }
    }

    fn register_bytes(&self) -> u64 {
        self.board().model.register_bytes()
    }

    fn allow_dma(&self) -> io::Result<()> {
        self.board().bus.allows_dma = true;
        Ok(())
    }

    fn page_bytes(&self) -> usize {
        self.board().bus.page_bytes
    }

    fn map(&self, region: Region) -> io::Result<Mapping> {
        Ok(self.board().bus.map(region))
    }

    fn recall(&self) -> BorrowedFd<'_> {
        self.recall.as_fd()
    }

    fn release(&self) {
        let bus = &mut self.board().bus;
        (bus.released, bus.allows_dma) = (true, false);
    }
}
