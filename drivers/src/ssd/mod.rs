//! NVMe drives, over PCIe.
//!
//! Each queue has a pair of rings to itself. A supervisor has the admin queue, and does what is slow.

mod admin;
mod controller;
mod queue;
mod rings;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, Weak};

use controller::{Format, Shared};

use crate::pci::sysfs::Kind;
use crate::pci::{Address, Claim, Claims, DriveError, Function, Patience, Vfio, lock};
use crate::{Arena, Device, DriveReport, Queue};

static OPEN: Mutex<BTreeMap<Address, Weak<Controller>>> = Mutex::new(BTreeMap::new());

/// A running controller. It is shut down when its last namespace and queue have gone.
pub struct Controller {
    shared: Arc<Shared>,
    claims: Claims,
}

impl Controller {
    /// Resets and starts the controller behind `function`.
    pub fn start(
        name: &str,
        function: Arc<dyn Function>,
        patience: Patience,
    ) -> Result<Arc<Self>, DriveError> {
        Ok(Arc::new(Self {
            shared: Shared::start(name, function, patience)?,
            claims: Claims::default(),
        }))
    }

    /// The one at `address`, which this process may have started already.
    pub fn at(address: Address) -> Result<Arc<Self>, DriveError> {
        let mut open = lock(&OPEN);
        let known = open.get(&address).and_then(Weak::upgrade);
        if let Some(controller) = known.filter(|it| !it.shared.supervisor.is_stopping()) {
            return Ok(controller);
        }
        let (name, function) = (format!("nvme:{address}"), Vfio::open(address, Kind::Nvme)?);
        let controller = Self::start(&name, function, Patience::default())?;
        open.insert(address, Arc::downgrade(&controller));
        Ok(controller)
    }

    /// One of its namespaces, which can have one holder.
    pub fn namespace(self: &Arc<Self>, name: &str, nsid: u32) -> Result<NvmeDevice, DriveError> {
        let _claim = self.claims.take(nsid)?;
        let (losses, format) = (self.shared.losses(), self.shared.attach(nsid)?);
        let (name, controller) = (name.to_owned(), self.clone());
        Ok(NvmeDevice(Arc::new(Namespace { name, nsid, format, losses, _claim, controller })))
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.shared.supervisor.stop();
    }
}

struct Namespace {
    name: String,
    nsid: u32,
    format: Format,
    /// The controller's count when this was opened.
    losses: u64,
    _claim: Claim,
    controller: Arc<Controller>,
}

/// One namespace of an NVMe drive.
pub struct NvmeDevice(Arc<Namespace>);

impl Device for NvmeDevice {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn blocks(&self) -> u64 {
        self.0.format.blocks
    }

    fn deallocates(&self) -> bool {
        self.0.controller.shared.identity.deallocates
    }

    fn report(&self) -> Option<DriveReport> {
        Some(lock(&self.0.controller.shared.report).clone())
    }

    fn queue(&self, arena: &Arena) -> io::Result<Box<dyn Queue>> {
        match queue::NvmeQueue::new(self.0.clone(), arena) {
            Ok(queue) => Ok(Box::new(queue)),
            Err(error) => Err(io::Error::other(format!("{}: {error}", self.0.name))),
        }
    }
}
