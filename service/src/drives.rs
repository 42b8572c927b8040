//! How drives are spelled that Skink's own drivers run.

use std::fmt;
use std::sync::Arc;

use skink_drivers::pci::sysfs::Kind;
use skink_drivers::pci::{Address, DriveError};
use skink_drivers::{Device, ahci, ssd};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Drive {
    pub kind: Kind,
    pub address: Address,
    /// Its namespace, or its port.
    pub unit: u32,
}

fn split(text: &str) -> Option<(Kind, &str)> {
    let nvme = text.strip_prefix("nvme:").map(|rest| (Kind::Nvme, rest));
    nvme.or_else(|| Some((Kind::Ahci, text.strip_prefix("ahci:")?)))
}

/// A controller, by its address or as part of a drive's name.
pub fn parse_controller(text: &str) -> Result<Address, &'static str> {
    let rest = split(text).map_or(text, |(_, rest)| rest);
    rest.split_once('/').map_or(rest, |(address, _)| address).parse()
}

impl Drive {
    /// `None` if it is not meant as a drive.
    pub fn parse(text: &str) -> Option<Result<Self, &'static str>> {
        let (kind, rest) = split(text)?;
        let unit = match (kind, rest.split_once('/').map(|(_, unit)| unit.parse())) {
            (Kind::Nvme, None) => Ok(1),
            (Kind::Nvme, Some(Ok(unit @ 1..=0xffff_fffe)))
            | (Kind::Ahci, Some(Ok(unit @ 0..32))) => Ok(unit),
            (Kind::Nvme, _) => Err("a namespace is a number from 1, as in nvme:0000:00:10.0/1"),
            (Kind::Ahci, _) => {
                Err("a SATA drive needs a port from 0 to 31, as in ahci:0000:00:1f.2/0")
            }
        };
        Some(parse_controller(text).and_then(|address| Ok(Self { kind, address, unit: unit? })))
    }

    pub fn open(self) -> Result<Arc<dyn Device>, DriveError> {
        let (name, Self { address, unit, .. }) = (self.to_string(), self);
        Ok(match self.kind {
            Kind::Nvme => Arc::new(ssd::Controller::at(address)?.namespace(&name, unit)?),
            Kind::Ahci => Arc::new(ahci::Controller::at(address)?.disk(&name, unit as u8)?),
        })
    }
}

impl fmt::Display for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self { kind: Kind::Nvme, address, unit: 1 } => write!(f, "nvme:{address}"),
            Self { kind, address, unit } => write!(f, "{kind}:{address}/{unit}"),
        }
    }
}
