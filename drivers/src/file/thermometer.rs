//! The temperature of a kernel block device. Reading it waits for the drive, so a thread does.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::worker;
use crate::pci::sysfs::attribute;

const PERIOD: Duration = Duration::from_secs(60);
const UNKNOWN: i32 = i32::MIN;

struct Reading {
    celsius: AtomicI32,
    paused: AtomicBool,
}

pub(super) struct Thermometer {
    reading: Arc<Reading>,
    /// Dropping it ends the thread.
    _alive: mpsc::Sender<()>,
}

impl Thermometer {
    /// Each of the `sensors` is a file that holds thousandths of a degree.
    pub fn start(sensors: Vec<PathBuf>) -> io::Result<Self> {
        let reading = Arc::new(Reading { celsius: UNKNOWN.into(), paused: false.into() });
        let (shared, (_alive, dropped)) = (reading.clone(), mpsc::channel());
        worker::spawn("thermometer", move || {
            let read = |sensor| Some(attribute(sensor)?.parse::<i32>().ok()? / 1000);
            loop {
                let awake = sensors.iter().filter(|_| !shared.paused.load(Ordering::Relaxed));
                let hottest = awake.filter_map(read).max();
                shared.celsius.store(hottest.unwrap_or(UNKNOWN), Ordering::Relaxed);
                if dropped.recv_timeout(PERIOD) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })?;
        Ok(Self { reading, _alive })
    }

    pub fn celsius(&self) -> Option<i32> {
        Some(self.reading.celsius.load(Ordering::Relaxed)).filter(|&it| it != UNKNOWN)
    }

    /// Asking some disks for their temperature keeps them from spinning down.
    pub fn pause(&self, paused: bool) {
        self.reading.paused.store(paused, Ordering::Relaxed);
    }
}
