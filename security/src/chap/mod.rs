//! DH-HMAC-CHAP: each side's part, as messages in and out. A step may compute for milliseconds.

mod controller;
mod group;
mod host;
mod messages;

pub use controller::{Progress, Verifier};
pub use host::{Carrier, authenticate};
use subtle::ConstantTimeEq;
use zerocopy::IntoBytes;
use zerocopy::little_endian::{U16, U32};

use crate::ChapKey;
use crate::hash::Hash;

/// Room for any message.
pub const MESSAGE_BYTES_MAX: usize = 4096;

/// Why authentication failed, by NVMe's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum Refusal {
    #[error("the secrets differ, or one side lacks one")]
    WrongSecret = 1,
    #[error("the two sides have no protocol in common")]
    NoProtocol,
    #[error("secure concatenation is not supported")]
    Concatenation,
    #[error("the two sides have no hash in common")]
    NoHash,
    #[error("the two sides have no group in common")]
    NoGroup,
    #[error("a message is malformed")]
    Malformed,
    #[error("a message came out of turn")]
    OutOfTurn,
}

impl Refusal {
    fn from_id(id: u8) -> Self {
        use Refusal::*;
        let all = [NoProtocol, Concatenation, NoHash, NoGroup, Malformed, OutOfTurn];
        all.into_iter().find(|&it| it as u8 == id).unwrap_or(WrongSecret)
    }
}

/// Who authenticates to whom, and with what.
#[derive(Clone, Debug)]
pub struct Parties {
    /// The host's NQN.
    pub host: String,
    /// The subsystem's.
    pub subsystem: String,
    /// The host's secret.
    pub secret: ChapKey,
    /// The subsystem's.
    pub controller_secret: Option<ChapKey>,
}

struct Challenge {
    value: Vec<u8>,
    sequence: U32,
}

impl Challenge {
    fn random(hash: Hash) -> Self {
        let number = getrandom::u32().expect("Linux has random numbers");
        Self { value: crate::random(hash.bytes()), sequence: number.max(1).into() }
    }
}

/// What both sides know once they have exchanged their public values.
struct Agreement<'a> {
    parties: &'a Parties,
    hash: Hash,
    transaction: U16,
    shared: Vec<u8>,
}

impl Agreement<'_> {
    fn response(&self, key: &ChapKey, [role, own, other]: [&str; 3], to: &Challenge) -> Vec<u8> {
        let (ChapKey(key), [role, own, other]) = (key, [role, own, other].map(str::as_bytes));
        let bound = |hash: Hash| hash.hmac(&key.bytes, &[own, b"NVMe-over-Fabrics"]);
        let challenge = match self.shared.is_empty() {
            true => to.value.clone(),
            false => self.hash.hmac(&self.hash.digest(&self.shared), &[&to.value]),
        };
        let (sequence, transaction) = (to.sequence.as_bytes(), self.transaction.as_bytes());
        self.hash.hmac(
            &key.transform.map_or_else(|| key.bytes.clone(), bound),
            &[&challenge, sequence, transaction, &[0], role, own, &[0], other],
        )
    }

    fn hosts_response(&self, to: &Challenge) -> Vec<u8> {
        let Parties { host, subsystem, secret, .. } = self.parties;
        self.response(secret, ["HostHost", host, subsystem], to)
    }

    fn controllers_response(&self, to: &Challenge) -> Result<Vec<u8>, Refusal> {
        let Parties { host, subsystem, controller_secret, .. } = self.parties;
        let secret = controller_secret.as_ref().ok_or(Refusal::WrongSecret)?;
        Ok(self.response(secret, ["Controller", subsystem, host], to))
    }
}

fn verify(given: &[u8], right: &[u8]) -> Result<(), Refusal> {
    bool::from(given.ct_eq(right)).then_some(()).ok_or(Refusal::WrongSecret)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Passes messages to a verifier, through `tamper`, which gets each with its number.
    struct Wire<F>(Verifier, usize, F);

    impl<F: FnMut(usize, &mut Vec<u8>)> Carrier for Wire<F> {
        type Error = Refusal;

        fn send(&mut self, message: &[u8]) -> Result<(), Refusal> {
            let mut message = message.to_vec();
            self.1 += 1;
            self.2(self.1, &mut message);
            self.0.take(&message);
            Ok(())
        }

        fn receive(&mut self) -> Result<Vec<u8>, Refusal> {
            let mut message = self.0.give();
            self.1 += 1;
            self.2(self.1, &mut message);
            Ok(message)
        }
    }

    fn parties() -> Parties {
        let (secret, controller_secret) = (ChapKey::generate(), Some(ChapKey::generate()));
        Parties { host: "nqn.h".into(), subsystem: "nqn.s".into(), secret, controller_secret }
    }

    /// Whether the host, and the controller, are satisfied.
    fn run(
        host: &Parties,
        controller: &Parties,
        tamper: impl FnMut(usize, &mut Vec<u8>),
    ) -> [bool; 2] {
        let mut wire = Wire(Verifier::new(controller.clone()), 0, tamper);
        [authenticate(host, &mut wire).is_ok(), wire.0.progress() == Progress::Passed]
    }

    #[test]
    fn only_the_same_names_and_secrets_pass() {
        let (right, other) = (parties(), parties());
        let one_way = Parties { controller_secret: None, ..right.clone() };
        assert_eq!(run(&right, &right, |_, _| ()), [true; 2]);
        assert_eq!(run(&one_way, &right, |_, _| ()), [true; 2]);
        for wrong in [
            one_way,
            Parties { secret: other.secret, ..right.clone() },
            Parties { controller_secret: other.controller_secret, ..right.clone() },
            Parties { host: "nqn.x".into(), ..right.clone() },
            Parties { subsystem: "nqn.x".into(), ..right.clone() },
        ] {
            assert_eq!(run(&right, &wrong, |_, _| ()), [false; 2]);
        }
    }

    #[test]
    fn each_hash_and_group_works() {
        let parties = parties();
        for group in group::Group::IDS {
            let narrow = |number, message: &mut Vec<u8>| {
                if number == 1 {
                    (message[10], message[11], message[12], message[42]) =
                        (1, 1, group % 3 + 1, group);
                }
            };
            assert_eq!(run(&parties, &parties, narrow), [true; 2]);
        }
    }

    #[test]
    fn a_cut_changed_or_replayed_message_never_passes() {
        let parties = parties();
        for (number, length) in [(1, 72), (2, 336), (3, 400), (4, 80)] {
            for at in (0..length).step_by(7) {
                let cut = |it, message: &mut Vec<u8>| {
                    message.truncate(if it == number { at } else { 4096 })
                };
                assert!(!run(&parties, &parties, cut)[1]);
                let flip = |it, message: &mut Vec<u8>| {
                    message[if it == number { at } else { 0 }] ^= u8::from(it == number)
                };
                // Nothing vouches for the offer, or for reserved bytes.
                let is_free = number == 1 || at < if number == 4 { 16 } else { 12 };
                assert!(!run(&parties, &parties, flip)[1] || is_free, "{number} {at}");
            }
        }
        let mut recorded = Vec::new();
        run(&parties, &parties, |_, message| recorded.push(message.clone()));
        assert!(!run(&parties, &parties, |it, message| message.clone_from(&recorded[it - 1]))[1]);
    }
}
