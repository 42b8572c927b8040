//! A controller on a target: connecting to it, learning its namespaces, and opening its queues.

use std::net::SocketAddr;
use std::time::Duration;

use skink_dataplane::Nqn;
use skink_drivers::nvme::{
    Command, ConnectData, DiscoveryEntry, DiscoveryHeader, IDENTIFY_BYTES, IdentifyController,
    IdentifyNamespace, SUBTYPE_NVM, Status, admin, cns, fabrics, feature, log, padded, register,
    terminated,
};
use skink_security::Keys;
use skink_security::chap::{self, Parties};
use uuid::Uuid;
use zerocopy::{FromBytes, IntoBytes};

use super::{HostError, Queue};
use crate::NAME_TAG;
use crate::wire::{Fatal, Framing};

const ADMIN_DEPTH: usize = 31;
const DISCOVERY_ENTRIES_MAX: u64 = 64;

/// Who to connect as, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The target.
    pub address: SocketAddr,
    /// The host's name.
    pub host: Nqn,
    /// The host's identity.
    pub host_id: Uuid,
    /// What it authenticates and encrypts with.
    pub keys: Keys,
    /// The subsystem; if `None`, the first that the target's discovery service offers.
    pub subsystem: Option<Nqn>,
    /// Which digests to use.
    #[doc(hidden)]
    pub framing: Framing,
    /// Whether to keep flow control. Without it, a read's data carries its completion.
    pub flow_control: bool,
    /// The controller ends after this much silence; zero means never. Sending is the caller's job.
    pub keep_alive: Duration,
    /// How long the target may stay silent while it owes an answer: a minute by default.
    pub timeout: Duration,
    /// Unless it is nil, a Skink first ends any other session of this host that had the same.
    #[doc(hidden)]
    pub line: Uuid,
}

impl Options {
    /// A host with a fresh identity, no digests and no timer.
    pub fn new(address: SocketAddr) -> Self {
        let host_id = Uuid::new_v4();
        Self {
            address,
            host: format!("nqn.2014-08.org.nvmexpress:uuid:{host_id}")
                .parse()
                .expect("well formed"),
            host_id,
            keys: Keys::default(),
            subsystem: None,
            framing: Framing::default(),
            flow_control: true,
            keep_alive: Duration::ZERO,
            timeout: Duration::from_secs(60),
            line: Uuid::nil(),
        }
    }
}

/// A namespace of a target.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Namespace {
    /// Its ID.
    pub nsid: u32,
    /// Its volume's name, if the target is a Skink.
    pub name: Option<String>,
    /// Its size in bytes.
    pub size: u64,
    /// The base-two logarithm of its block size.
    pub shift: u32,
}

/// An enabled controller. Dropping this ends it, and its queues.
pub struct Session {
    options: Options,
    subsystem: String,
    id: u16,
    /// The admin queue.
    pub admin: Queue,
    /// What the controller says of itself.
    pub identity: Box<IdentifyController>,
    entries_max: usize,
    io_queues: u16,
}

/// The subsystems that the target at `options.address` offers this host.
pub fn discover(options: &Options) -> Result<Vec<Nqn>, HostError> {
    let mut session = Session::enable(options, fabrics::DISCOVERY_NQN)?;
    let header: DiscoveryHeader =
        parse(&session.log_page(log::DISCOVERY, 0, size_of::<DiscoveryHeader>())?);
    let mut offered = Vec::new();
    for index in 1..=header.numrec.get().min(DISCOVERY_ENTRIES_MAX) as usize {
        let size = size_of::<DiscoveryEntry>();
        let entry: DiscoveryEntry = parse(&session.log_page(log::DISCOVERY, index * size, size)?);
        if entry.subtype == SUBTYPE_NVM {
            offered.extend(terminated(&entry.subnqn).and_then(|nqn| nqn.parse::<Nqn>().ok()));
        }
    }
    offered.dedup();
    Ok(offered)
}

fn parse<T: FromBytes>(bytes: &[u8]) -> T {
    T::read_from_bytes(bytes).expect("a queue returns all that was asked for")
}

impl Session {
    /// Connects to a subsystem, and enables the controller.
    pub fn connect(options: &Options) -> Result<Self, HostError> {
        let subsystem = match &options.subsystem {
            Some(subsystem) => subsystem.clone(),
            None => discover(options)?.into_iter().next().ok_or(HostError::NothingOffered)?,
        };
        // Discovery needs no proof, so an impostor must not be able to offer it as the subsystem.
        if subsystem.as_str() == fabrics::DISCOVERY_NQN {
            return Err(HostError::NothingOffered);
        }
        let mut session = Self::enable(options, subsystem.as_str())?;
        let most_queues =
            Command::new(admin::SET_FEATURES, 0, [feature::NUMBER_OF_QUEUES.into(), 0x7e_007e, 0]);
        session.admin.run(most_queues, &[], 0)?;
        Ok(session)
    }

    /// Connects to a subsystem by name, which may be the discovery service's.
    pub fn enable(options: &Options, subsystem: &str) -> Result<Self, HostError> {
        let (admin, id) = join(options, subsystem, fabrics::ANY_CONTROLLER, 0, ADMIN_DEPTH)?;
        let (options, subsystem) = (options.clone(), subsystem.to_owned());
        let mut session = Self {
            options,
            subsystem,
            id,
            admin,
            identity: Box::default(),
            entries_max: 0,
            io_queues: 0,
        };
        session.entries_max = usize::from(session.property(register::CAP)? as u16) + 1;
        session.configure(register::CC_ENABLE | register::CC_ENTRY_SIZES)?;
        session.await_status(register::CSTS_READY, register::CSTS_READY)?;
        *session.identity = parse(&session.identify(cns::CONTROLLER, 0)?);
        Ok(session)
    }

    /// Reads a register.
    pub fn property(&mut self, offset: u32) -> Result<u64, HostError> {
        let command =
            Command::fabrics(fabrics::PROPERTY_GET, [(offset == register::CAP).into(), offset, 0]);
        Ok(self.admin.run(command, &[], 0)?.0)
    }

    /// Writes the configuration register.
    pub fn configure(&mut self, value: u32) -> Result<(), HostError> {
        self.admin
            .run(Command::fabrics(fabrics::PROPERTY_SET, [0, register::CC, value]), &[], 0)
            .map(drop)
    }

    /// Waits until the bits of `mask` in the status register are `wanted`.
    pub fn await_status(&mut self, mask: u32, wanted: u32) -> Result<(), HostError> {
        for _ in 0..10_000 {
            if self.property(register::CSTS)? as u32 & mask == wanted {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Err(std::io::Error::new(
            std::io::ErrorKind::TimedOut,
            "the controller did not become ready",
        )
        .into())
    }

    /// Runs Identify.
    pub fn identify(&mut self, cns: u8, nsid: u32) -> Result<Vec<u8>, HostError> {
        Ok(self
            .admin
            .run(Command::new(admin::IDENTIFY, nsid, [cns.into(), 0, 0]), &[], IDENTIFY_BYTES)?
            .1)
    }

    /// Reads 4 bytes to 256 KiB of a log page.
    pub fn log_page(&mut self, id: u8, offset: usize, bytes: usize) -> Result<Vec<u8>, HostError> {
        let dwords = [u32::from(id) | (bytes as u32 / 4 - 1) << 16, 0, offset as u32];
        Ok(self.admin.run(Command::new(admin::GET_LOG_PAGE, 0, dwords), &[], bytes)?.1)
    }

    /// Every namespace that this host may reach.
    pub fn namespaces(&mut self) -> Result<Vec<Namespace>, HostError> {
        let (mut namespaces, mut last) = (Vec::new(), 0);
        loop {
            let (list, asked) = (self.identify(cns::ACTIVE_NAMESPACES, last)?, last);
            for nsid in
                list.as_chunks().0.iter().map(|&id| u32::from_le_bytes(id)).filter(|&id| id > asked)
            {
                namespaces.extend(self.namespace(nsid)?);
                last = last.max(nsid);
            }
            if last == asked || namespaces.len() > 1 << 16 {
                return Ok(namespaces);
            }
        }
    }

    fn namespace(&mut self, nsid: u32) -> Result<Option<Namespace>, HostError> {
        let identity: IdentifyNamespace = parse(&self.identify(cns::NAMESPACE, nsid)?);
        let shift = u32::from(identity.lbaf[usize::from(identity.flbas & 15)].lbads);
        let size = (9..=12)
            .contains(&shift)
            .then(|| identity.nsze.get().checked_mul(1 << shift))
            .flatten();
        let name = identity.vs.strip_prefix(NAME_TAG).and_then(terminated).map(str::to_owned);
        Ok(size.map(|size| Namespace { nsid, name, size, shift }))
    }

    /// The most that one command may carry.
    pub fn transfer_bytes_max(&self) -> usize {
        4096 << Some(self.identity.mdts).filter(|mdts| (1..=8).contains(mdts)).unwrap_or(8)
    }

    /// Opens another I/O queue, for up to `depth` commands at once.
    pub fn io_queue(&mut self, depth: usize) -> Result<Queue, HostError> {
        if !(1..self.entries_max).contains(&depth) {
            return Err(Status::CONNECT_INVALID_PARAMETERS.into());
        }
        let (mut queue, _) =
            join(&self.options, &self.subsystem, self.id, self.io_queues + 1, depth)?;
        let capsule_bytes = self.identity.ioccsz.get() as usize * 16;
        queue.in_capsule_bytes =
            capsule_bytes.checked_sub(size_of::<Command>()).ok_or(Fatal::Unsupported(0))?;
        self.io_queues += 1;
        Ok(queue)
    }
}

/// Returns the queue, and its controller's ID.
fn join(
    options: &Options,
    subsystem: &str,
    controller: u16,
    queue_id: u16,
    depth: usize,
) -> Result<(Queue, u16), HostError> {
    let (Keys { secret, controller_secret, .. }, host) =
        (options.keys.clone(), options.host.to_string());
    let mut queue = Queue::open(options, subsystem, depth)?;
    let attributes = if options.flow_control { 0 } else { fabrics::DISABLE_SQ_FLOW_CONTROL };
    let keep_alive = if queue_id == 0 { options.keep_alive.as_millis() as u32 } else { 0 };
    let dwords =
        [u32::from(queue_id) << 16, depth as u32 | u32::from(attributes) << 16, keep_alive];
    let data = ConnectData {
        hostid: options.host_id.into_bytes(),
        cntlid: controller.into(),
        line: options.line.into_bytes(),
        subnqn: padded(subsystem, 0),
        hostnqn: padded(options.host.as_str(), 0),
        ..ConnectData::default()
    };
    let (result, _) =
        match queue.run(Command::fabrics(fabrics::CONNECT, dwords), data.as_bytes(), 0) {
            Err(HostError::Refused(Status::CONNECT_INVALID_HOST)) => {
                return Err(HostError::Unwelcome);
            }
            result => result?,
        };
    if result & fabrics::MUST_AUTHENTICATE != 0 {
        let (secret, subsystem) = (secret.ok_or(HostError::NoSecret)?, subsystem.to_owned());
        chap::authenticate(&Parties { host, subsystem, secret, controller_secret }, &mut queue)?;
    } else if controller_secret.is_some() && subsystem != fabrics::DISCOVERY_NQN {
        return Err(HostError::Unproved);
    }
    Ok((queue, result as u16))
}
