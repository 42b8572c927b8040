//! A TCP connection whose bytes move only when they are told to, and in pieces of any size.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use skink_nvmf::target::{Events, SimulatedSocket};

#[derive(Default)]
struct State {
    /// What the host has sent, and how much of that has reached the target's socket.
    up: VecDeque<u8>,
    arrived: usize,
    down: VecDeque<u8>,
    /// The size of the target's socket buffers.
    window: usize,
    events: Events,
    /// As in the kernel, only a write that has found no room gets an event when there is some.
    is_write_blocked: bool,
    is_hung_up: bool,
    is_shut_down: bool,
}

/// Clones are ends of one connection.
#[derive(Clone)]
pub struct Cable(Arc<Mutex<State>>);

fn piece(rng: &mut Rng) -> usize {
    let most = [1, 100, 5000, 200_000, 200_000, 200_000][rng.usize(..6)];
    rng.usize(1..=most)
}

impl Cable {
    pub fn new(window: usize) -> Self {
        Self(Arc::new(Mutex::new(State { window, ..State::default() })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn send(&self, bytes: &[u8]) {
        self.state().up.extend(bytes);
    }

    /// Moves some bytes each way. Returns whether the target has closed, with nothing more to come.
    pub fn carry(&self, rng: &mut Rng, received: &mut Vec<u8>) -> bool {
        let state = &mut *self.state();
        if state.arrived < state.up.len() {
            state.deliver(piece(rng));
        }
        if !state.down.is_empty() {
            let count = piece(rng).min(state.down.len());
            (&mut state.down).take(count as u64).read_to_end(received).unwrap();
            state.events.writable |= std::mem::take(&mut state.is_write_blocked);
        }
        state.is_shut_down && state.down.is_empty()
    }

    /// What is on its way arrives up to any byte, and the rest is lost.
    pub fn deliver_last(&self, rng: &mut Rng) {
        let state = &mut *self.state();
        let on_its_way = state.up.len() - state.arrived;
        state.deliver(if rng.bool() { on_its_way } else { rng.usize(..=on_its_way) });
        state.up.truncate(state.arrived);
    }

    pub fn is_shut_down(&self) -> bool {
        self.state().is_shut_down
    }

    /// The target hears that the host has closed.
    pub fn hang_up(&self) {
        let mut state = self.state();
        (state.is_hung_up, state.events.hung_up) = (true, true);
    }
}

impl State {
    fn deliver(&mut self, most: usize) {
        let arrived = (self.arrived + most).min(self.up.len()).min(self.window);
        self.events.readable |= arrived > self.arrived;
        self.arrived = arrived;
    }
}

impl Read for Cable {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.read_vectored(&mut [IoSliceMut::new(into)])
    }

    fn read_vectored(&mut self, slices: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        let (state, mut done) = (&mut *self.state(), 0);
        if state.arrived == 0 && !state.is_hung_up {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        for slice in slices {
            let count = slice.len().min(state.arrived);
            state.up.read_exact(&mut slice[..count])?;
            (state.arrived, done) = (state.arrived - count, done + count);
        }
        Ok(done)
    }
}

impl Write for Cable {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(data)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let (state, mut done) = (&mut *self.state(), 0);
        if state.is_hung_up || state.is_shut_down {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        for slice in slices {
            let count = slice.len().min(state.window - state.down.len());
            state.down.extend(&slice[..count]);
            state.is_write_blocked |= count < slice.len();
            done += count;
        }
        if done == 0 { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(done) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SimulatedSocket for Cable {
    fn local_addr(&self) -> SocketAddr {
        ([127, 0, 0, 1], 4420).into()
    }

    fn peer_addr(&self) -> SocketAddr {
        ([127, 0, 0, 1], 50000).into()
    }

    fn take_events(&mut self) -> Events {
        std::mem::take(&mut self.state().events)
    }

    fn shut_down(&mut self) {
        self.state().is_shut_down = true;
    }
}
