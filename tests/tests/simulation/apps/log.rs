//! The shared log against a map, through power cuts.

use std::collections::BTreeMap;

use skink_apps::Error;
use skink_apps::log::{Log, Position};

use crate::tally::Tally;

/// What reads give, besides for all that lies before the floor.
#[derive(Default)]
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

pub fn live(seed: u64, tally: &mut Tally) {
    let (mut rng, host, client) = super::start(seed);
    let volume = client.volume("v").unwrap();
    let (log, mut model) = (Log::format(&client, &volume, false).unwrap(), Model::default());
    host.lock().unwrap().crashes = true;
    for step in 0..1200 {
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
                        Err(Error::Full) => tally.add("full", 1),
                        wrong => panic!("step {step}: an append gave {wrong:?}"),
                    }
                }
                continue;
            }
            30..45 => (log.write(at, &entries[0]), Ok(entries[0].clone())),
            45..55 => (log.fill(at), Err(Error::Filled(at))),
            55..75 => (log.trim(at), Err(Error::Trimmed(at))),
            75 => {
                log.trim_before(at).unwrap();
                model.floor = model.floor.max(at.0);
                continue;
            }
            76 => {
                assert_eq!(log.seal(None).unwrap().1.0, model.tail());
                continue;
            }
            77..80 => {
                host.lock().unwrap().cut_power();
                continue;
            }
            _ => {
                assert!(log.read(at) == model.read(at), "step {step}: position {at} is wrong");
                assert!(log.tail().unwrap().0 >= model.tail());
                continue;
            }
        };
        if result != Err(Error::Full) {
            assert_eq!(result, model.put(at, cell), "step {step}");
            tally.add("refused", result.is_err().into());
        }
    }
    host.lock().unwrap().crashes = false;
    assert!(model.cells.keys().all(|&at| log.read(at) == model.read(at)));
    let entries = model.cells.keys().filter(|&&at| model.read(at).is_ok()).count();
    assert_eq!(Log::check(&client, &volume).unwrap().items, entries as u64);
    log.trim_before(Position(u64::MAX)).unwrap();
    assert!(Log::check(&client, &volume).unwrap().used <= 4096, "space is not given back");
    tally.add("power cuts", host.lock().unwrap().cuts);
}
