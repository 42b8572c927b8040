//! SATA drives, on an AHCI 1.3 controller.

pub(crate) mod ata;
mod engine;
pub(crate) mod port;
mod queue;
mod recovery;

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use engine::Disk;
use port::Port;

use crate::device::SATA_DEPTH;
use crate::pci::sysfs::Kind;
use crate::pci::{Address, Claims, DriveError, Function, GONE, Patience, Vfio, lock, wait_for};
use crate::{Arena, Device, DriveReport, Queue};

/// The controller's own registers.
pub(crate) mod register {
    pub const CAP: u32 = 0x00;
    pub const GHC: u32 = 0x04;
    pub const PI: u32 = 0x0c;
    pub const CAP2: u32 = 0x24;
    pub const BOHC: u32 = 0x28;
    pub const CAP_NCQ: u32 = 1 << 30;
    pub const CAP_64_BITS: u32 = 1 << 31;
    pub const GHC_RESET: u32 = 1;
    pub const GHC_AHCI: u32 = 1 << 31;
    pub const CAP2_HANDOFF: u32 = 1;
    pub const BOHC_FIRMWARE: u32 = 1;
    pub const BOHC_OURS: u32 = 1 << 1;
}

static OPEN: Mutex<BTreeMap<Address, Weak<Controller>>> = Mutex::new(BTreeMap::new());

/// A running controller. It is given up when its last port has been.
pub struct Controller {
    function: Arc<dyn Function>,
    patience: Patience,
    capabilities: u32,
    ports: u32,
    claims: Claims,
}

impl Controller {
    /// Resets the controller behind `function`.
    pub fn start(function: Arc<dyn Function>, patience: Patience) -> Result<Arc<Self>, DriveError> {
        use register::*;
        let broken = |what: &str| DriveError::Broken(format!("its controller {what}"));
        if function.read(GHC) == GONE {
            return Err(broken("does not answer"));
        }
        function.write(GHC, GHC_AHCI);
        let (capabilities, ports) = (function.read(CAP), function.read(PI));
        let clears = |at, bit| {
            wait_for(Duration::from_secs(2), || (function.read(at) & bit == 0).then_some(()))
        };
        if function.read(CAP2) & CAP2_HANDOFF != 0 {
            function.write(BOHC, function.read(BOHC) | BOHC_OURS);
            // Firmware that has not let go by then is overruled.
            clears(BOHC, BOHC_FIRMWARE);
        }
        function.write(GHC, GHC_AHCI | GHC_RESET);
        clears(GHC, GHC_RESET).ok_or_else(|| broken("did not reset"))?;
        function.write(GHC, GHC_AHCI);
        // Some lose what the firmware has put there.
        function.write(CAP, capabilities);
        function.write(PI, ports);
        function.allow_dma()?;
        Ok(Arc::new(Self { function, patience, capabilities, ports, claims: Claims::default() }))
    }

    /// The one at `address`, which this process may have started already.
    pub fn at(address: Address) -> Result<Arc<Self>, DriveError> {
        let mut open = lock(&OPEN);
        if let Some(controller) = open.get(&address).and_then(Weak::upgrade) {
            return Ok(controller);
        }
        let controller = Self::start(Vfio::open(address, Kind::Ahci)?, Patience::default())?;
        open.insert(address, Arc::downgrade(&controller));
        Ok(controller)
    }

    /// The drive on one of its ports, which can have one holder.
    pub fn disk(self: &Arc<Self>, name: &str, port: u8) -> Result<AhciDevice, DriveError> {
        let has =
            |port: &u8| self.ports.checked_shr((*port).into()).is_some_and(|rest| rest & 1 == 1);
        if !has(&port) {
            let ports: Vec<_> = (0..32).filter(has).map(|port| port.to_string()).collect();
            return Err(DriveError::Absent(format!(
                "there is no such port; it has {}",
                ports.join(", ")
            )));
        }
        let port = Port::new(self.clone(), port, self.claims.take(port.into())?)?;
        Ok(AhciDevice(Arc::new(Holder(Disk::start(name, port)?))))
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.function.release();
    }
}

/// Shuts the drive down when the device and its queues have gone.
struct Holder(Arc<Disk>);

impl Drop for Holder {
    fn drop(&mut self) {
        self.0.supervisor.stop();
    }
}

/// One SATA drive.
pub struct AhciDevice(Arc<Holder>);

impl Device for AhciDevice {
    fn name(&self) -> &str {
        &self.0.0.name
    }

    fn blocks(&self) -> u64 {
        self.0.0.identity.blocks
    }

    fn depth(&self) -> usize {
        SATA_DEPTH
    }

    fn seeks(&self) -> bool {
        self.0.0.identity.rotates
    }

    fn allow_standby(&self, allowed: bool) {
        self.0.0.may_stand_by.store(allowed, Ordering::Relaxed);
    }

    fn report(&self) -> Option<DriveReport> {
        let disk = &self.0.0;
        Some(DriveReport {
            standby: disk.standby.load(Ordering::Relaxed),
            ..lock(&disk.report).clone()
        })
    }

    fn queue(&self, arena: &Arena) -> io::Result<Box<dyn Queue>> {
        match queue::AhciQueue::new(self.0.clone(), arena) {
            Ok(queue) => Ok(Box::new(queue)),
            Err(error) => Err(io::Error::other(format!("{}: {error}", self.name()))),
        }
    }
}
