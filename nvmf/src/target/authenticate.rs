//! Authentication Send and Receive. Each queue authenticates by itself, and may do so again.

use std::sync::mpsc::{self, Receiver};

use skink_drivers::nvme::{Status, fabrics};
use skink_security::chap::{MESSAGE_BYTES_MAX, Parties, Progress, Verifier};

use super::connection::{Connection, Env};
use super::gatekeeper::Errand;

#[derive(Default)]
pub(super) enum Attempt {
    #[default]
    None,
    Underway(Box<Verifier>),
    /// The gatekeeper has the message of this slot.
    Away(usize, Receiver<Box<Verifier>>),
    /// The connection closes once the host has been told.
    Failed,
}

impl Connection {
    pub fn authenticate(&mut self, env: &mut Env<'_, '_>, slot: usize) {
        let command = self.slots[slot].command;
        let length = command.sgl.length.get() as usize;
        if command.cdw10 != fabrics::DH_HMAC_CHAP
            || command.cdw11 != command.sgl.length
            || !(1..=MESSAGE_BYTES_MAX).contains(&length)
        {
            return self.answer(env, slot, Status::INVALID_FIELD, 0);
        }
        let Some(mut verifier) = self.verifier(env) else {
            return self.answer(env, slot, Status::COMMAND_SEQUENCE_ERROR, 0);
        };
        if command.sends_data() {
            let (message, core) = (self.slots[slot].pages[0][..length].to_vec(), env.port.core());
            let (back, returned) = mpsc::sync_channel(1);
            env.shared.subsystem.dispatch(Errand::Verify { verifier, message, back, core });
            self.attempt = Attempt::Away(slot, returned);
        } else {
            self.answer_with(env, slot, verifier.give());
            self.heed(verifier);
        }
    }

    /// The one that is under way, or a new one with the host's present secrets.
    fn verifier(&mut self, env: &Env<'_, '_>) -> Option<Box<Verifier>> {
        let host = &self.controller().filter(|it| !it.is_discovery)?.host.clone();
        match std::mem::take(&mut self.attempt) {
            Attempt::Underway(verifier) => Some(verifier),
            Attempt::None => {
                let keys = &env.shared.namespaces.catalog.hosts().get(host)?.keys;
                Some(Box::new(Verifier::new(Parties {
                    host: host.to_string(),
                    subsystem: env.shared.subsystem.nqn.to_string(),
                    secret: keys.secret.clone()?,
                    controller_secret: keys.controller_secret.clone(),
                })))
            }
            other => {
                self.attempt = other;
                None
            }
        }
    }

    /// Returns whether the gatekeeper has answered.
    #[inline]
    pub fn poll_attempt(&mut self, env: &mut Env<'_, '_>) -> bool {
        let Attempt::Away(slot, returned) = &self.attempt else { return false };
        let (slot, Ok(verifier)) = (*slot, returned.try_recv()) else { return false };
        self.answer(env, slot, Status::SUCCESS, 0);
        self.heed(verifier);
        true
    }

    fn heed(&mut self, verifier: Box<Verifier>) {
        (self.attempt, self.is_barred) = match verifier.progress() {
            Progress::Underway => (Attempt::Underway(verifier), self.is_barred),
            Progress::Passed => {
                self.has_authenticated = true;
                (Attempt::None, false)
            }
            Progress::Failed(why) => {
                let host = self.caller.host.as_ref().map_or("", |host| host.as_str());
                tracing::warn!("{}: {host} failed to authenticate: {why}", self.peer);
                (Attempt::Failed, true)
            }
        };
    }
}
