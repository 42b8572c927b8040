//! Both key-value stores.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use skink_apps::Error;
use skink_apps::kv::{Batch, Index, Kv};
use skink_client::{Client, Transaction, Volume};

use super::subject::{Outcome, Subject};

type Key = Arc<[u8]>;
/// A length, and the seed of its bytes.
type Value = (usize, u64);

pub struct Keys {
    kv: Kv,
    key_bytes: usize,
    value_bytes: usize,
}

#[derive(Debug)]
pub enum Op {
    Get(Key),
    Delete(Key),
    Batch(Vec<(Key, Option<Value>)>),
    /// Each step takes from the front or the back.
    Range(Key, Key, Vec<bool>),
}

fn bytes_of((length, seed): Value) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn take<T>(mut entries: impl DoubleEndedIterator<Item = T>, ends: &[bool]) -> Vec<T> {
    ends.iter()
        .map_while(|&front| if front { entries.next() } else { entries.next_back() })
        .collect()
}

impl Keys {
    fn key(&self, rng: &mut Rng, model: &BTreeMap<Key, Value>, is_old: bool) -> Key {
        let new: Key =
            (0..rng.usize(..=self.key_bytes)).map(|_| [0, 1, 255][rng.usize(..3)]).collect();
        let old = model.range(new.clone()..).chain(model).next().filter(|_| is_old);
        old.map_or(new, |(key, _)| key.clone())
    }
}

impl Subject for Keys {
    type Op = Op;
    type Model = BTreeMap<Key, Value>;

    fn format(client: &Client, volume: &Volume, rng: &mut Rng) -> Self {
        let kv =
            Kv::format(client, volume, [Index::Hash, Index::BTree][rng.usize(..2)], false).unwrap();
        Self {
            kv,
            key_bytes: [12, 100, 1024][rng.usize(..3)],
            value_bytes: [8, 1400, 20_000][rng.usize(..3)],
        }
    }

    fn on(&self, client: &Client, volume: &Volume) -> Self {
        Self { kv: Kv::open(client, volume).unwrap(), ..*self }
    }

    fn choose(&self, rng: &mut Rng, model: &Self::Model, grows: bool) -> Op {
        let is_old = !grows || rng.u8(..4) == 0;
        let key = self.key(rng, model, is_old);
        let change = |rng: &mut Rng| {
            let (puts, most) = (
                rng.u8(..8) < if grows { 7 } else { 1 },
                if rng.u16(..400) == 0 { 1 << 20 } else { self.value_bytes },
            );
            (self.key(rng, model, is_old || !puts), puts.then(|| (rng.usize(..=most), rng.u64(..))))
        };
        match rng.u8(..10) {
            0 | 1 => Op::Get(key),
            2 => Op::Delete(key),
            3 if self.kv.index() == Index::BTree => Op::Range(
                key,
                self.key(rng, model, is_old),
                (0..rng.u8(..20)).map(|_| rng.bool()).collect(),
            ),
            _ => Op::Batch((0..rng.u8(1..4)).map(|_| change(rng)).collect()),
        }
    }

    fn expect(model: &mut Self::Model, op: &Op) -> Outcome {
        match op {
            Op::Get(key) => model.get(key).map(|&value| vec![bytes_of(value)]),
            Op::Delete(key) => model.remove(key).map(|_| Vec::new()),
            Op::Batch(changes) => {
                for (key, value) in changes {
                    model.remove(key);
                    model.extend(value.map(|value| (key.clone(), value)));
                }
                None
            }
            Op::Range(low, high, _) if low > high => Some(Vec::new()),
            Op::Range(low, high, ends) => {
                let entries = take(model.range(low.clone()..=high.clone()), ends);
                Some(
                    entries
                        .into_iter()
                        .flat_map(|(key, &value)| [key.to_vec(), bytes_of(value)])
                        .collect(),
                )
            }
        }
    }

    fn apply(&self, tx: &mut Transaction, op: &Op) -> Result<Outcome, Error> {
        let mut view = self.kv.within(tx);
        Ok(match op {
            Op::Get(key) => view.get(key)?.map(|value| vec![value]),
            Op::Delete(key) => view.delete(key)?.then(Vec::new),
            Op::Batch(changes) => {
                let mut batch = Batch::default();
                for (key, value) in changes {
                    match value {
                        Some(value) => batch.put(key, &bytes_of(*value)),
                        None => batch.delete(key),
                    };
                }
                view.write(&batch).map(|()| None)?
            }
            Op::Range(low, high, ends) => {
                let entries: Result<Vec<_>, _> =
                    take(view.range(&low[..]..=&high[..])?, ends).into_iter().collect();
                Some(entries?.into_iter().flat_map(<[_; 2]>::from).collect())
            }
        })
    }

    fn verify(&self, model: &Self::Model) -> Result<(), Error> {
        assert_eq!(self.kv.check()?.items, model.len() as u64);
        let mut found = self.kv.snapshot()?.all().collect::<Result<Vec<_>, _>>()?;
        if self.kv.index() == Index::Hash {
            found.sort();
        }
        assert!(
            found.into_iter().eq(model.iter().map(|(key, &value)| (key.to_vec(), bytes_of(value))))
        );
        Ok(())
    }

    fn empty(&self, model: &Self::Model) -> u64 {
        for keys in model.keys().collect::<Vec<_>>().chunks(8) {
            let mut batch = Batch::default();
            keys.iter().for_each(|key| _ = batch.delete(key));
            self.kv.write(&batch).unwrap();
        }
        self.kv.check().unwrap().used / 4096
    }
}
