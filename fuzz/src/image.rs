//! A store's devices in memory. They answer at once, and are cheap to copy.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use skink_dataplane::{Devices, FormatOptions, OpenError, Settings, Topology};
use skink_drivers::{Arena, Device, Errno, Io, Operation, PAGE_BYTES, Queue};
use skink_tests::machine::Machine;
use uuid::Uuid;

pub const SALT: u64 = 0x0123_4567_89ab_cdef;
pub const SECRET: Uuid = Uuid::from_u128(2);

pub type Block = [u8; PAGE_BYTES];

#[derive(Clone)]
struct Disk {
    name: String,
    /// `None` for a block that was never written.
    blocks: Arc<Mutex<Vec<Option<Arc<Block>>>>>,
}

impl Disk {
    fn contents(&self) -> MutexGuard<'_, Vec<Option<Arc<Block>>>> {
        self.blocks.lock().unwrap()
    }

    fn transfer(&self, io: &mut Io) -> Option<()> {
        let mut contents = self.contents();
        let blocks = contents.get_mut(io.block.0 as usize..)?.get_mut(..io.pages.len())?;
        for (block, page) in blocks.iter_mut().zip(&mut io.pages) {
            match io.operation {
                Operation::Write => *block = Some(Arc::new(**page)),
                _ => *page.bytes_mut() = *block.as_deref().unwrap_or(&[0; _]),
            }
        }
        Some(())
    }
}

impl Device for Disk {
    fn name(&self) -> &str {
        &self.name
    }

    fn blocks(&self) -> u64 {
        self.contents().len() as u64
    }

    fn queue(&self, _: &Arena) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(Prompt(self.clone(), Vec::new())))
    }
}

struct Prompt(Disk, Vec<Io>);

impl Queue for Prompt {
    fn submit(&mut self, mut io: Io) {
        io.result = self.0.transfer(&mut io).ok_or(Errno::EINVAL);
        self.1.push(io);
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        done.append(&mut self.1);
    }
}

pub struct Image(Vec<Disk>);

impl Image {
    /// With the size of each device in blocks.
    pub fn format(sizes: &Topology<usize>) -> Self {
        let disk = |(at, &size)| Disk {
            name: format!("drive{at}"),
            blocks: Arc::new(Mutex::new(vec![None; size])),
        };
        let (image, mut options) =
            (Self(sizes.iter().enumerate().map(disk).collect()), FormatOptions::random());
        (options.store, options.secret) = (Uuid::from_u128(1), SECRET);
        (options.salt, options.segment_blocks) = (SALT, Some(32));
        skink_dataplane::format(&sizes.fill(&image.devices()), &options).unwrap();
        image
    }

    pub fn devices(&self) -> Devices {
        self.0.iter().map(|disk| Arc::new(disk.clone()) as Arc<dyn Device>).collect()
    }

    pub fn copy(&self) -> Self {
        let copy = |disk: &Disk| Disk {
            name: disk.name.clone(),
            blocks: Arc::new(Mutex::new(disk.contents().clone())),
        };
        Self(self.0.iter().map(copy).collect())
    }

    pub fn open(&self, cores: usize, accept_loss: bool) -> Result<Machine, OpenError> {
        let mut settings = Settings::default();
        (settings.cores, settings.accept_loss, settings.stripe_shift) = (cores, accept_loss, 2);
        (settings.ram_cache_bytes, settings.port_pages, settings.ring_messages) =
            (1 << 16, 8192, 64);
        settings.opened_at = std::time::Duration::from_secs(1 << 30);
        Machine::on(self.devices(), settings, 0)
    }

    /// Each of the different blocks that `wanted` likes, once.
    pub fn find(&self, wanted: impl Fn(&Block) -> bool) -> Vec<Arc<Block>> {
        let mut found: Vec<Arc<Block>> = Vec::new();
        for disk in &self.0 {
            for block in disk.contents().iter().flatten().filter(|block| wanted(block)) {
                found.extend((!found.contains(block)).then(|| block.clone()));
            }
        }
        found
    }

    /// Replaces every copy.
    pub fn replace(&self, old: &Block, new: Block) {
        for disk in &self.0 {
            let mut contents = disk.contents();
            contents
                .iter_mut()
                .flatten()
                .filter(|it| ***it == *old)
                .for_each(|it| *it = Arc::new(new));
        }
    }
}
