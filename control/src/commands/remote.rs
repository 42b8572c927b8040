//! A volume at the other end of NVMe/TCP.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use skink_dataplane::VolumeName;
use skink_drivers::nvme::{Command, Status, nvm};
use skink_nvmf::host::{HostError, Namespace, Options, Queue, Session};

use super::data::Disk;
use crate::args::Remote;
use crate::text;
use crate::units::Size;

pub fn options(target: SocketAddr, remote: &Remote) -> Options {
    let mut options = Options::new(target);
    let machine =
        || text::read(Path::new("/etc/nvme/hostnqn"), Size(4096)).ok()?.trim().parse().ok();
    options.host = remote.host_nqn.clone().or_else(machine).unwrap_or(options.host);
    options
}

pub fn connect(options: &Options) -> Result<Session> {
    Session::connect(options)
        .with_context(|| format!("cannot connect to {} as {}", options.address, options.host))
}

pub fn find(session: &mut Session, name: &VolumeName) -> Result<Namespace> {
    let found = session
        .namespaces()?
        .into_iter()
        .find(|namespace| namespace.name.as_deref() == Some(name.as_str()));
    found.with_context(|| format!("the target offers this host no volume {name}; see `skink volume list` and `skink host list` there"))
}

pub struct RemoteDisk {
    session: Session,
    queue: Queue,
    namespace: Namespace,
}

impl RemoteDisk {
    pub fn open(target: SocketAddr, remote: &Remote, name: &VolumeName) -> Result<Self> {
        let mut session = connect(&options(target, remote))?;
        Ok(Self { namespace: find(&mut session, name)?, queue: session.io_queue(4)?, session })
    }

    fn command(&self, opcode: u8, bytes: &Range<u64>) -> Command {
        let Namespace { nsid, shift, .. } = self.namespace;
        Command::on_blocks(
            opcode,
            nsid,
            bytes.start >> shift,
            ((bytes.end - bytes.start) >> shift) as u32,
        )
    }

    /// The whole blocks that cover `bytes`, in pieces that one command can carry.
    fn covering(&self, bytes: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let (block, most) = (1 << self.namespace.shift, self.session.transfer_bytes_max());
        let end = bytes.end.next_multiple_of(block);
        (bytes.start / block * block..end)
            .step_by(most)
            .map(move |start| start..end.min(start + most as u64))
    }

    fn read_blocks(&mut self, blocks: &Range<u64>) -> Result<Vec<u8>, HostError> {
        Ok(self
            .queue
            .run(self.command(nvm::READ, blocks), &[], (blocks.end - blocks.start) as usize)?
            .1)
    }

    /// Changes part of `blocks` by compare-and-write, so that another writer of the rest loses nothing.
    fn patch(&mut self, blocks: &Range<u64>, at: usize, data: &[u8]) -> Result<(), HostError> {
        loop {
            let old = self.read_blocks(blocks)?;
            let new = [&old[..at], data, &old[at + data.len()..]].concat();
            let compare =
                Command { flags: Command::FUSE_FIRST, ..self.command(nvm::COMPARE, blocks) };
            let write = Command { flags: Command::FUSE_SECOND, ..self.command(nvm::WRITE, blocks) };
            self.queue.submit(0, compare, &old, 0);
            self.queue.submit(1, write, &new, 0);
            let mut statuses = [Status::SUCCESS; 2];
            while self.queue.in_flight() > 0 {
                self.queue.wait();
                self.queue.poll(|answer| statuses[answer.token as usize] = answer.status)?;
            }
            match statuses {
                [Status::COMPARE_FAILURE, _] => {}
                [Status::SUCCESS | Status::FUSED_FAILED, status] | [status, _] => {
                    return Ok(status.ok()?);
                }
            }
        }
    }
}

impl Disk for RemoteDisk {
    fn size(&self) -> u64 {
        self.namespace.size
    }

    fn read(&mut self, bytes: Range<u64>) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        for blocks in self.covering(&bytes) {
            let wanted = bytes.start.saturating_sub(blocks.start) as usize
                ..(bytes.end.min(blocks.end) - blocks.start) as usize;
            data.extend_from_slice(&self.read_blocks(&blocks)?[wanted]);
        }
        Ok(data)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        let bytes = offset..offset + data.len() as u64;
        for blocks in self.covering(&bytes) {
            let (start, end) = (bytes.start.max(blocks.start), bytes.end.min(blocks.end));
            let part = &data[(start - offset) as usize..(end - offset) as usize];
            if (start..end) == blocks {
                self.queue.run(self.command(nvm::WRITE, &blocks), part, 0)?;
            } else {
                self.patch(&blocks, (start - blocks.start) as usize, part)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.queue.run(Command::new(nvm::FLUSH, self.namespace.nsid, [0; 3]), &[], 0)?;
        Ok(())
    }
}
