//! Commands that wait for a volume's limit, and keep nothing from other volumes meanwhile.
//!
//! | A command | waits for its turn |
//! |---|---|
//! | with no data in its capsule | before it gets pages, or an R2T |
//! | with data there | on pages that are set aside, while those last; otherwise after it has run |
//! | that commits a transaction | after it has run |

use skink_dataplane::Charge;
use skink_drivers::nvme::Status;

use super::connection::{Connection, Env, Slot, Stage};
use super::decode::Plan;
use super::execute::owner;

impl Slot {
    fn came_with_data(&self) -> bool {
        !self.solicited && self.plan.as_ref().is_ok_and(|plan| plan.incoming > 0)
    }
}

/// Whether a capsule with data may be read now. If not, only its own connection waits.
#[cold]
pub(super) fn may_accept(env: &Env<'_, '_>, plan: &Plan) -> bool {
    plan.charge().is_none_or(|charge| env.port.may_run_ahead(charge.volume))
        || env.shared.budget.may_park(plan.cost())
}

impl Connection {
    /// That of a command, or of the fused pair that it ends, if its volume has a limit.
    fn charge(&self, env: &Env<'_, '_>, index: usize) -> Option<Charge> {
        let charge = self.slots[index].plan.as_ref().ok()?.charge()?;
        env.port.is_limited(charge.volume).then_some(charge)
    }

    /// Returns whether the command may go on now. If not, it is left in `stage`.
    fn claim(&mut self, env: &mut Env<'_, '_>, index: usize, charge: Charge, stage: Stage) -> bool {
        if env.port.claim_turn(self.token(index), charge) {
            return true;
        }
        let slot = &mut self.slots[index];
        (slot.stage, slot.queued_at) = (stage, Some(env.port.now()));
        self.awaiting_turns += 1;
        false
    }

    /// Returns whether a command that needs pages may ask for them now.
    pub fn may_start(&mut self, env: &mut Env<'_, '_>, index: usize) -> bool {
        let charge = self.charge(env, index);
        charge.is_none_or(|charge| self.claim(env, index, charge, Stage::Queued))
    }

    /// Returns whether a command that has its data may run now.
    pub fn may_run(&mut self, env: &mut Env<'_, '_>, index: usize) -> bool {
        let has_data = self.members(index).any(|member| self.slots[member].came_with_data());
        let Some(charge) = self.charge(env, index).filter(|_| has_data) else { return true };
        let pages = self.credit(index);
        if !env.shared.budget.may_park(pages) {
            self.slots[index].owes = Some(charge);
            return true;
        }
        let may_run = self.claim(env, index, charge, Stage::Parked);
        if !may_run {
            env.shared.budget.park(pages, &mut self.held);
        }
        may_run
    }

    fn credit(&self, index: usize) -> usize {
        self.members(index).map(|member| self.slots[member].credit).sum()
    }

    /// Returns whether a command that has run ahead may be answered now.
    pub fn may_answer(
        &mut self,
        env: &mut Env<'_, '_>,
        index: usize,
        charge: Charge,
        outcome: (Status, u64),
    ) -> bool {
        if self.claim(env, index, charge, Stage::Finished) {
            return true;
        }
        for member in self.members(index) {
            let slot = &mut self.slots[member];
            slot.pages.clear();
            slot.stage = Stage::Finished;
            env.shared.budget.release(std::mem::take(&mut slot.credit), &mut self.held);
        }
        (self.slots[index].owes, self.slots[index].outcome) = (Some(charge), outcome);
        false
    }

    /// A command's turn has come.
    pub fn take_turn(&mut self, env: &mut Env<'_, '_>, index: usize) {
        self.awaiting_turns -= 1;
        match self.slots[index].stage {
            Stage::Queued => {
                self.slots[index].stage = Stage::Waiting;
                self.waiting.push_back(index);
                self.start_waiting(env);
            }
            Stage::Parked => {
                env.shared.budget.unpark(self.credit(index), &mut self.held);
                self.slots[index].stage = Stage::Ready;
                self.run_with_partner(env, index);
            }
            Stage::Finished => self.conclude(env, index, self.slots[index].outcome),
            stage => unreachable!("a turn came for a command that is {stage:?}"),
        }
    }

    /// The connection has closed, and is about to free its slots.
    pub fn give_up_turns(&mut self, env: &mut Env<'_, '_>) {
        if std::mem::take(&mut self.awaiting_turns) == 0 {
            return;
        }
        env.port.cancel_turns(|token| owner(token).0 == self.key);
        for index in 0..self.slots.len() {
            match (self.slots[index].stage, self.slots[index].owes) {
                (Stage::Parked, _) => env.shared.budget.unpark(self.credit(index), &mut self.held),
                (Stage::Finished, Some(charge)) => env.port.leave_unpaid(charge),
                _ => {}
            }
        }
    }
}
