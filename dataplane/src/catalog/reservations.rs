//! NVMe's reservations. They are always kept over restarts.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Access, Caller, Catalog, CatalogError, Nqn};
use crate::error::IoError;
use crate::numbers::VolumeId;

/// A host's key for reservations. It is no secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReservationKey(pub u64);

/// Whom a reservation keeps from what, by NVMe's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs, reason = "they are the specification's names")]
pub enum ReservationKind {
    WriteExclusive = 1,
    ExclusiveAccess,
    WriteExclusiveRegistrantsOnly,
    ExclusiveAccessRegistrantsOnly,
    WriteExclusiveAllRegistrants,
    ExclusiveAccessAllRegistrants,
}

use ReservationKind::*;

impl ReservationKind {
    /// The one with this number.
    pub fn from_id(id: u8) -> Option<Self> {
        let all = [
            WriteExclusive,
            ExclusiveAccess,
            WriteExclusiveRegistrantsOnly,
            ExclusiveAccessRegistrantsOnly,
            WriteExclusiveAllRegistrants,
            ExclusiveAccessAllRegistrants,
        ];
        all.into_iter().find(|&kind| kind as u8 == id)
    }

    fn bars_reads(self) -> bool {
        matches!(
            self,
            ExclusiveAccess | ExclusiveAccessRegistrantsOnly | ExclusiveAccessAllRegistrants
        )
    }

    fn admits_registrants(self) -> bool {
        !matches!(self, WriteExclusive | ExclusiveAccess)
    }

    fn is_held_by_all(self) -> bool {
        matches!(self, WriteExclusiveAllRegistrants | ExclusiveAccessAllRegistrants)
    }
}

/// A host that has registered with a volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Registrant {
    /// Its name.
    pub host: Nqn,
    /// Its host identifier.
    pub host_id: Uuid,
    /// Its key.
    pub key: ReservationKey,
    /// Whether it holds the reservation.
    pub holds: bool,
}

impl Registrant {
    /// The name counts too, since only that is authenticated.
    fn is(&self, caller: &Caller) -> bool {
        self.host_id == caller.host_id && caller.host.as_ref() == Some(&self.host)
    }
}

/// What a host asks for. `key` is the one that it has now, or `None` to have that ignored.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "they are the specification's actions")]
pub enum Reserve {
    Register { new: ReservationKey },
    Unregister { key: Option<ReservationKey> },
    Replace { key: Option<ReservationKey>, new: ReservationKey },
    Acquire { key: ReservationKey, kind: ReservationKind },
    Preempt { key: ReservationKey, victim: ReservationKey, kind: ReservationKind },
    Release { key: ReservationKey, kind: Option<ReservationKind> },
    Clear { key: ReservationKey },
}

/// What another has done to a host, by NVMe's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are the specification's names")]
pub enum ReservationNotice {
    RegistrationPreempted = 1,
    ReservationReleased,
    ReservationPreempted,
}

/// A volume's registrants and its reservation.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reservations {
    /// Counts the changes to the registrants.
    pub generation: u32,
    /// The reservation, if there is one.
    pub kind: Option<ReservationKind>,
    /// Oldest first.
    pub registrants: Vec<Registrant>,
    /// Who made the last change.
    #[serde(skip)]
    changed_by: Uuid,
}

const NO_KEY: ReservationKey = ReservationKey(0);

impl Reservations {
    /// The most on one volume.
    pub const REGISTRANTS_MAX: usize = 128;

    fn find(&self, caller: &Caller) -> Option<usize> {
        self.registrants.iter().position(|it| it.is(caller))
    }

    /// Whether they keep `caller` from this. The store's owner, `None`, is never a registrant.
    #[inline]
    pub fn bar(&self, caller: Option<&Caller>, access: Access) -> bool {
        self.kind.is_some_and(|kind| {
            let own = caller.and_then(|caller| self.find(caller)).map(|at| &self.registrants[at]);
            (access == Access::Write || kind.bars_reads())
                && !own.is_some_and(|own| own.holds || kind.admits_registrants())
        })
    }

    /// What `caller` should be told of the change from `old` to these.
    pub fn notice(&self, old: &Self, caller: &Caller) -> Option<ReservationNotice> {
        old.find(caller).filter(|_| self.changed_by != caller.host_id)?;
        if self.registrants.is_empty() {
            return Some(ReservationNotice::ReservationPreempted);
        } else if self.find(caller).is_none() {
            return Some(ReservationNotice::RegistrationPreempted);
        }
        let concerns_it = old.kind?.admits_registrants() || self.kind.is_some();
        (concerns_it && old.kind != self.kind).then_some(ReservationNotice::ReservationReleased)
    }

    fn hold(&mut self, holder: Option<(&Caller, ReservationKind)>) {
        self.kind = holder.map(|(_, kind)| kind);
        for it in &mut self.registrants {
            it.holds = holder.is_some_and(|(caller, kind)| kind.is_held_by_all() || it.is(caller));
        }
    }

    fn keep(&mut self, stays: impl Fn(&Registrant) -> bool) {
        self.registrants.retain(stays);
        self.kind = self.kind.filter(|_| self.registrants.iter().any(|it| it.holds));
    }

    fn register(&mut self, caller: &Caller, key: ReservationKey) -> Result<(), IoError> {
        let host = caller.host.clone().filter(|_| key != NO_KEY && !caller.host_id.is_nil());
        let (host, holds) =
            (host.ok_or(IoError::Malformed)?, self.kind.is_some_and(|it| it.is_held_by_all()));
        match self.find(caller) {
            Some(at) => self.registrants[at].key = key,
            None if self.registrants.len() >= Self::REGISTRANTS_MAX => return Err(IoError::Full),
            None => self.registrants.push(Registrant { host, host_id: caller.host_id, key, holds }),
        }
        Ok(())
    }

    fn preempt(
        &mut self,
        caller: &Caller,
        victim: ReservationKey,
        kind: ReservationKind,
    ) -> Result<(), IoError> {
        let of_all = self.kind.is_some_and(ReservationKind::is_held_by_all);
        let mut victims = self.registrants.iter().filter(|it| it.key == victim);
        let takes_over = match victim {
            NO_KEY if of_all => true,
            NO_KEY => return Err(IoError::Malformed),
            _ if of_all => victims.next().map(|_| false).ok_or(IoError::Reserved)?,
            _ => victims.any(|it| it.holds),
        };
        self.keep(|it| it.is(caller) || victim != NO_KEY && it.key != victim);
        if takes_over {
            self.hold(Some((caller, kind)));
        }
        Ok(())
    }

    fn apply(&mut self, caller: &Caller, action: Reserve) -> Result<(), IoError> {
        let own = self.find(caller).map(|at| self.registrants[at].clone());
        // Whether it holds the reservation, if it is registered under that key.
        let proves = |key: Option<_>| {
            let own = own.as_ref().filter(|own| key.is_none_or(|key| key == own.key));
            own.map(|own| own.holds).ok_or(IoError::Reserved)
        };
        self.changed_by = caller.host_id;
        match action {
            Reserve::Register { new } if own.is_some() => proves(Some(new)).map(drop)?,
            // Linux's block layer unregisters by replacing with 0.
            Reserve::Unregister { key } | Reserve::Replace { key, new: NO_KEY } => {
                proves(key).map(|_| self.keep(|it| !it.is(caller)))?
            }
            Reserve::Register { new } | Reserve::Replace { key: None, new } => {
                self.register(caller, new)?
            }
            Reserve::Replace { key, new } => {
                proves(key).and_then(|_| self.register(caller, new))?
            }
            Reserve::Preempt { key, victim, kind } => {
                proves(Some(key)).and_then(|_| self.preempt(caller, victim, kind))?
            }
            Reserve::Clear { key } => proves(Some(key)).map(|_| self.keep(|_| false))?,
            Reserve::Acquire { key, kind } => {
                let repeats = proves(Some(key))? && self.kind == Some(kind);
                let is_free = repeats || self.kind.is_none();
                return is_free.then(|| self.hold(Some((caller, kind)))).ok_or(IoError::Reserved);
            }
            Reserve::Release { key, kind } => {
                return match proves(Some(key))? {
                    true => (kind == self.kind).then(|| self.hold(None)).ok_or(IoError::Malformed),
                    false => Ok(()),
                };
            }
        }
        self.generation = self.generation.wrapping_add(1);
        Ok(())
    }

    /// For the store's owner.
    pub(super) fn clear(&mut self) {
        *self = Self { generation: self.generation.wrapping_add(1), ..Self::default() };
    }
}

impl Catalog {
    pub(super) fn reserve(
        &mut self,
        id: VolumeId,
        caller: &Caller,
        action: Reserve,
    ) -> Result<(), CatalogError> {
        let volume = self.volume(id).filter(|it| it.is_ordinary());
        let mut volume = volume.ok_or(IoError::NoVolume)?.clone();
        volume.reservations.apply(caller, action)?;
        self.family.put(volume);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u64) -> (Caller, ReservationKey) {
        let (host, host_id) =
            (format!("nqn.{number}").parse().ok(), Uuid::from_u128(number.into()));
        (Caller { host, host_id, ..Caller::default() }, ReservationKey(number))
    }

    /// Hosts 1 and 2 are registered, and 1 has acquired.
    fn held(kind: ReservationKind) -> Reservations {
        let mut state = Reservations::default();
        for (caller, new) in [host(1), host(2)] {
            state.apply(&caller, Reserve::Register { new }).unwrap();
        }
        state.apply(&host(1).0, Reserve::Acquire { key: host(1).1, kind }).unwrap();
        state
    }

    #[test]
    fn each_kind_bars_what_the_specification_says() {
        // What the holder, another registrant and a stranger may do.
        for (id, table) in (1..).zip(["rw r r", "rw  ", "rw rw r", "rw rw ", "rw rw r", "rw rw "]) {
            let state = held(ReservationKind::from_id(id).unwrap());
            let may = |number| {
                let allowed = |(access, _): &_| !state.bar(Some(&host(number).0), *access);
                [(Access::Read, 'r'), (Access::Write, 'w')]
                    .into_iter()
                    .filter(allowed)
                    .map(|it| it.1)
                    .collect::<String>()
            };
            assert_eq!([1, 2, 3].map(may).join(" "), table);
            let impostor = Caller { host: host(3).0.host, ..host(1).0 };
            assert!(state.bar(None, Access::Write) && state.bar(Some(&impostor), Access::Write));
        }
    }

    #[test]
    fn a_reservation_ends_with_its_last_holder_or_by_preemption() {
        let ((first, one), (second, two)) = (host(1), host(2));
        for (kind, outlives) in
            [(WriteExclusiveRegistrantsOnly, false), (WriteExclusiveAllRegistrants, true)]
        {
            let mut state = held(kind);
            assert_eq!(
                state.apply(&first, Reserve::Unregister { key: Some(two) }),
                Err(IoError::Reserved)
            );
            state.apply(&first, Reserve::Unregister { key: Some(one) }).unwrap();
            assert_eq!(state.kind.is_some(), outlives);
            let notice = (!outlives).then_some(ReservationNotice::ReservationReleased);
            assert_eq!(state.notice(&held(kind), &second), notice);

            let (mut state, victim) = (held(kind), if outlives { NO_KEY } else { one });
            state
                .apply(&second, Reserve::Preempt { key: two, victim, kind: ExclusiveAccess })
                .unwrap();
            assert!(
                state.bar(Some(&first), Access::Read) && !state.bar(Some(&second), Access::Write)
            );
            assert_eq!(
                state.notice(&held(kind), &first),
                Some(ReservationNotice::RegistrationPreempted)
            );
            assert_eq!((state.generation, state.registrants.len()), (3, 1));
        }
    }
}
