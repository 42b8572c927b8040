//! The shared log against a map, through power cuts.

use std::collections::BTreeMap;

use fastrand::Rng;
use skink_apps::Error;
use skink_apps::log::{Log, Position};
use skink_client::{Client, IoError, Volume};

use super::App;
use crate::tally::Tally;

/// What reads give, besides for all that lies before the floor.
#[derive(Clone, Default)]
struct Model {
    cells: BTreeMap<Position, Result<Vec<u8>, Error>>,
    floor: u64,
}

impl Model {
    fn read(&self, at: Position) -> Result<Vec<u8>, Error> {
        match at.0 < self.floor {
            true => Err(Error::Trimmed(at)),
            false => self.cells.get(&at).cloned().unwrap_or(Err(Error::Unwritten(at))),
        }
    }

    fn tail(&self) -> u64 {
        self.cells.keys().next_back().map_or(0, |it| it.0 + 1).max(self.floor)
    }

    fn put(&mut self, at: Position, cell: Result<Vec<u8>, Error>) -> Result<(), Error> {
        match self.read(at) {
            Err(found) if cell.as_ref().err() == Some(&found) => {}
            found if found == Err(Error::Unwritten(at)) || cell == Err(Error::Trimmed(at)) => {
                self.cells.insert(at, cell);
            }
            found => return found.and(Err(Error::AlreadyWritten(at))),
        }
        Ok(())
    }
}

/// A full store aborts transactions, and the client does not try for ever.
pub const GIVEN_UP: &str = "calls given up after aborts";

fn is_given_up<T>(result: &Result<T, Error>, tally: &mut Tally) -> bool {
    let is_it = matches!(result, Err(Error::Client(skink_client::Error::Aborted)));
    tally.add(GIVEN_UP, is_it.into());
    is_it
}

/// Whether it failed for want of room, in the volume or the store. Then it must change nothing.
fn lacks_room<T>(result: &Result<T, Error>, tally: &mut Tally) -> bool {
    use skink_client::Error::Store;
    let is_full = matches!(result, Err(Error::Full | Error::Client(Store(IoError::Full))));
    tally.add("full", is_full.into());
    is_full || is_given_up(result, tally)
}

pub struct Life {
    client: Client,
    volume: Volume,
    log: Log,
    model: Model,
}

impl Life {
    pub fn new(client: &Client, volume: &Volume, _: &mut Rng) -> Self {
        let (log, model) = (Log::format(client, volume, false).unwrap(), Model::default());
        Self { client: client.clone(), volume: volume.clone(), log, model }
    }
}

impl App for Life {
    fn step(&mut self, rng: &mut Rng, _: bool, tally: &mut Tally) {
        let Self { log, model, .. } = self;
        let far = if rng.u8(..40) == 0 { 1 << 40 } else { 8 };
        let at = Position(rng.u64(model.tail().saturating_sub(300)..model.tail() + far));
        let entries: Vec<_> = (0..rng.usize(1..12))
            .map(|_| {
                let most = [1, 200, 5000, 30_000][rng.usize(..4)];
                (0..rng.usize(..most)).map(|_| rng.u8(..)).collect::<Vec<_>>()
            })
            .collect();
        let (result, cell) = match rng.u8(..100) {
            0..30 => {
                for (result, entry) in log.append_all(&entries).into_iter().zip(entries) {
                    match result {
                        Ok(at) if at.0 >= model.tail() => model.put(at, Ok(entry)).unwrap(),
                        full if lacks_room(&full, tally) => {}
                        wrong => panic!("an append gave {wrong:?}"),
                    }
                }
                return;
            }
            30..45 => (log.write(at, &entries[0]), Ok(entries[0].clone())),
            45..55 => (log.fill(at), Err(Error::Filled(at))),
            55..75 => (log.trim(at), Err(Error::Trimmed(at))),
            75 => {
                match log.trim_before(at) {
                    // It takes several transactions, of which the first hides all.
                    full if lacks_room(&full, tally) => {
                        let mut hidden = (model.floor..at.0).rev().map(Position);
                        let probe = hidden.find(|&it| model.read(it) != Err(Error::Trimmed(it)));
                        let is_trimmed = |it| loop {
                            let read = log.read(it);
                            if !is_given_up(&read, tally) {
                                break read == Err(Error::Trimmed(it));
                            }
                        };
                        model.floor =
                            if probe.is_some_and(is_trimmed) { at.0 } else { model.floor };
                    }
                    result => model.floor = result.map(|_| model.floor.max(at.0)).unwrap(),
                }
                return;
            }
            76 => {
                let sealed = log.seal(None);
                assert!(lacks_room(&sealed, tally) || sealed.unwrap().1.0 == model.tail());
                return;
            }
            _ => {
                let (read, tail) = (log.read(at), log.tail());
                assert!(
                    read == model.read(at) || is_given_up(&read, tally),
                    "position {at} is wrong: {:?}",
                    read.err()
                );
                assert!(is_given_up(&tail, tally) || tail.unwrap().0 >= model.tail());
                return;
            }
        };
        if !lacks_room(&result, tally) {
            assert_eq!(result, model.put(at, cell));
            tally.add("refused", result.is_err().into());
        }
    }

    fn on(&self, client: &Client, volume: &Volume) -> Box<dyn App> {
        let (log, model) = (Log::open(client, volume).unwrap(), self.model.clone());
        Box::new(Self { client: client.clone(), volume: volume.clone(), log, model })
    }

    fn verify(&self) {
        let Self { client, volume, log, model } = self;
        assert!(model.cells.keys().all(|&at| log.read(at) == model.read(at)));
        let entries = model.cells.keys().filter(|&&at| model.read(at).is_ok()).count();
        assert_eq!(Log::check(client, volume).unwrap().items, entries as u64);
    }

    fn empty(&mut self) -> u64 {
        self.log.trim_before(Position(u64::MAX)).unwrap();
        Log::check(&self.client, &self.volume).unwrap().used / 4096
    }
}
