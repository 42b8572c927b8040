//! Changes the catalog while the power may fail.

use std::sync::Arc;

use fastrand::Rng;
use skink_client::{Error, Snapshots};
use skink_dataplane::{
    Caller, Catalog, CatalogError, Change, IoError, Module, Op, ProgramChange, ReservationKey,
    ReservationKind, Reserve, Volume,
};
use skink_tests::name;
use uuid::Uuid;

use crate::apps::appliance::Shared;
use crate::tally::Tally;

const MODULE: [u8; 5000] = [7; _];

pub struct Operator {
    pub appliance: Shared,
    rng: Rng,
    /// As the last change left it.
    outline: String,
    pub tally: Tally,
}

/// Each change here makes it differ.
fn outline(catalog: &Catalog) -> String {
    let all = catalog.volumes().chain(catalog.snapshots());
    let entry = |it: &Volume| {
        (it.id, it.full_name(), it.reservations.kind, it.reservations.registrants.clone())
    };
    format!("{:?}", all.map(entry).collect::<Vec<_>>())
}

impl Operator {
    pub fn new(shared: Shared, rng: Rng) -> Self {
        let mut appliance = shared.get();
        let machine = &mut appliance.machine;
        machine.change(Change::Programs(ProgramChange::Shelf));
        let catalog = machine.handle.store().catalog();
        machine.write(catalog.shelf().unwrap(), 0, &MODULE).unwrap();
        let module = Module { offset: 0, size: MODULE.len() as u32, sha256: String::new() };
        machine.change(Change::Programs(ProgramChange::Load {
            name: name("program"),
            module,
            trial: false,
        }));
        drop(appliance);
        Self { appliance: shared, rng, outline: outline(&catalog), tally: Tally::default() }
    }

    pub fn uuid(&self) -> Uuid {
        Uuid::from_u128(fastrand::u128(..))
    }

    /// Tries until it is made. Returns whether there was room for it.
    pub fn change(&mut self, change: Change) -> bool {
        let appliance = &mut *self.appliance.get();
        let now = |machine: &crate::machine::Machine| outline(&machine.handle.store().catalog());
        assert_eq!(now(&appliance.machine), self.outline, "after recovery: a change was undone");
        loop {
            let pending = appliance.machine.handle.change(change.clone());
            let answer = (0..3_000_000)
                .find_map(|_| if appliance.step() { Some(None) } else { pending.poll().map(Some) });
            match answer.expect("a change never finished") {
                Some(Err(CatalogError::TooLarge)) => return false,
                Some(result) => result.unwrap(),
                None if now(&appliance.machine) != self.outline => {
                    self.tally.add("changes kept though unanswered", 1)
                }
                None => {
                    self.tally.add("changes lost in a cut", 1);
                    continue;
                }
            }
            self.outline = now(&appliance.machine);
            return true;
        }
    }

    pub fn snapshot(&mut self, snapshot: &str) -> bool {
        let (snapshots, export) = (vec![(name(snapshot), self.uuid())], self.rng.bool());
        self.change(Change::Snapshot { snapshots, time: 0, export })
    }

    /// Takes the next step with the reservation of the volume `held`, which must bar others as it says.
    pub fn reserve_or_release(&mut self, tally: &mut Tally) {
        let held = self
            .appliance
            .get()
            .machine
            .handle
            .store()
            .catalog()
            .named(&name("held"))
            .unwrap()
            .clone();
        let written = self.appliance.get().machine.write(held.id, 0, &[1]);
        let expected =
            if held.reservations.kind.is_some() { Err(IoError::Reserved) } else { Ok(()) };
        assert!(written == expected || written == Err(IoError::Full), "{written:?}");
        let (key, kind) = (ReservationKey(1), ReservationKind::WriteExclusive);
        let action = match held.reservations.kind {
            Some(_) => Reserve::Clear { key },
            None if held.reservations.registrants.is_empty() => Reserve::Register { new: key },
            None => Reserve::Acquire { key, kind },
        };
        let caller = Arc::new(Caller {
            host: Some(name("nqn.holder")),
            host_id: Uuid::max(),
            ..Caller::default()
        });
        tally.add(
            "reservations",
            self.change(Change::Reserve { volume: held.id, caller, action }).into(),
        );
    }

    /// Takes all of the store's free space, or gives it back.
    pub fn fill_or_empty(&mut self, tally: &mut Tally) {
        let machine = &mut self.appliance.get().machine;
        let ballast = machine.handle.store().catalog().named(&name("ballast")).unwrap().clone();
        if ballast.used() > 0 {
            return drop(
                machine
                    .wait(
                        machine
                            .handle
                            .start(Op::Discard { volume: ballast.id, bytes: 0..ballast.size }),
                    )
                    .unwrap(),
            );
        }
        let mut offset = 0;
        for bytes in [1 << 18, 4096] {
            while machine
                .write(ballast.id, offset, &vec![0xba; bytes])
                .inspect_err(|&it| assert_eq!(it, IoError::Full))
                .is_ok()
            {
                offset += bytes as u64;
            }
        }
        tally.add("stores filled", 1);
    }

    pub fn verify(&self) {
        let machine = &mut self.appliance.get().machine;
        let catalog = machine.handle.store().catalog();
        assert_eq!(outline(&catalog), self.outline);
        assert!(machine.read(catalog.shelf().unwrap(), 0..MODULE.len() as u64).unwrap() == MODULE);
    }
}

impl Snapshots for Operator {
    fn create(&mut self, name: &str) -> Result<(), Error> {
        self.snapshot(name).then_some(()).ok_or(IoError::Full.into())
    }

    fn delete(&mut self, snapshot: &str) -> Result<(), Error> {
        assert!(self.change(Change::DeleteSnapshot { snapshot: name(snapshot) }));
        Ok(())
    }
}
