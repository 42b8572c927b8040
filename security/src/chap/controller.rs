//! The controller's part.

use zerocopy::IntoBytes;
use zerocopy::little_endian::U16;

use super::group::{Exchange, Group};
use super::messages::{self, Head, Offer, Reader, Terms, encode};
use super::{Agreement, Challenge, Parties, Refusal, verify};
use crate::hash::Hash;

/// How far a [`Verifier`] has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// More messages are to come.
    Underway,
    /// The host is who it says.
    Passed,
    /// It has failed, and the host knows.
    Failed(Refusal),
}

enum Step {
    AwaitsOffer,
    AwaitsReply(Hash, Exchange, Challenge),
    AwaitsVerdict,
    Over(Result<(), Refusal>),
}

/// One attempt of a host to authenticate.
pub struct Verifier {
    parties: Parties,
    transaction: U16,
    step: Step,
    /// What the host has yet to fetch.
    outgoing: Option<Vec<u8>>,
}

impl Verifier {
    /// One that waits for the host to begin.
    pub fn new(parties: Parties) -> Self {
        Self { parties, transaction: 0.into(), step: Step::AwaitsOffer, outgoing: None }
    }

    /// How far it has got.
    pub fn progress(&self) -> Progress {
        match (&self.step, &self.outgoing) {
            (Step::Over(Ok(())), None) => Progress::Passed,
            (&Step::Over(Err(why)), None) => Progress::Failed(why),
            _ => Progress::Underway,
        }
    }

    /// Takes a message from the host.
    pub fn take(&mut self, message: &[u8]) {
        let reader = &mut Reader(message);
        let result = match std::mem::replace(&mut self.step, Step::AwaitsOffer) {
            Step::Over(Err(why)) => Err(why),
            _ if self.outgoing.is_some() => Err(Refusal::OutOfTurn),
            Step::Over(Ok(())) => Err(Refusal::OutOfTurn),
            Step::AwaitsOffer => self.challenge(reader),
            Step::AwaitsReply(hash, exchange, ours) => self.judge(reader, hash, &exchange, &ours),
            Step::AwaitsVerdict => {
                reader.head(messages::HOST_SUCCESS, self.transaction).map(|_| Step::Over(Ok(())))
            }
        };
        match result {
            Ok(step) => self.step = step,
            Err(why) => self.fail(why),
        }
        // A host that has given up fetches nothing more.
        if message.starts_with(&messages::HOST_FAILURE) {
            self.outgoing = None;
        }
    }

    /// The next message for the host. It computes nothing.
    pub fn give(&mut self) -> Vec<u8> {
        if self.outgoing.is_none() {
            self.fail(Refusal::OutOfTurn);
        }
        self.outgoing.take().unwrap_or_default()
    }

    fn fail(&mut self, why: Refusal) {
        self.step = Step::Over(Err(why));
        self.outgoing =
            Some(messages::failure(messages::CONTROLLER_FAILURE, self.transaction, why));
    }

    fn challenge(&mut self, reader: &mut Reader<'_>) -> Result<Step, Refusal> {
        self.transaction = Reader(reader.0).take::<Head>()?.transaction;
        let [channel, count] = reader.head(messages::NEGOTIATE, self.transaction)?.details;
        if channel != 0 {
            return Err(Refusal::Concatenation);
        }
        let offers = (0..count).map(|_| reader.take()).collect::<Result<Vec<Offer>, _>>()?;
        let offer = offers.iter().find(|offer| offer.protocol == messages::DH_HMAC_CHAP);
        let Offer { hashes, hash_count, groups, group_count, .. } =
            offer.ok_or(Refusal::NoProtocol)?;
        let hashes = hashes.iter().take((*hash_count).into()).filter_map(|&id| Hash::from_id(id));
        let groups = groups.iter().take((*group_count).into()).filter_map(|&id| Group::from_id(id));
        let hash = hashes.max().ok_or(Refusal::NoHash)?;
        // The cheapest, but any rather than none.
        let group = groups.min_by_key(|it| it.id().wrapping_sub(1)).ok_or(Refusal::NoGroup)?;
        let (exchange, ours) = (Exchange::new(group), Challenge::random(hash));
        let terms = Terms {
            first: hash as u8,
            group: group.id(),
            public_bytes: (group.bytes() as u16).into(),
            sequence: ours.sequence,
        };
        let rest = [terms.as_bytes(), &ours.value, &exchange.public()];
        self.outgoing =
            Some(encode(messages::CHALLENGE, self.transaction, [hash.bytes() as u8, 0], &rest));
        Ok(Step::AwaitsReply(hash, exchange, ours))
    }

    fn judge(
        &mut self,
        reader: &mut Reader<'_>,
        hash: Hash,
        exchange: &Exchange,
        ours: &Challenge,
    ) -> Result<Step, Refusal> {
        let (transaction, length) = (self.transaction, hash.bytes());
        let (head, terms) = (reader.head(messages::REPLY, transaction)?, reader.take::<Terms>()?);
        let (response, value) = (reader.bytes(length)?, reader.bytes(length)?.to_vec());
        let public = reader.bytes(terms.public_bytes.get().into())?;
        if usize::from(head.details[0]) != length || public.len() != exchange.group.bytes() {
            return Err(Refusal::Malformed);
        }
        let shared = exchange.shared(public).ok_or(Refusal::Malformed)?;
        let agreement = Agreement { parties: &self.parties, hash, transaction, shared };
        verify(response, &agreement.hosts_response(ours))?;
        let is_mutual = terms.first != 0 && terms.sequence != 0;
        let answer = match is_mutual {
            true if value == ours.value => return Err(Refusal::WrongSecret),
            true => {
                agreement.controllers_response(&Challenge { value, sequence: terms.sequence })?
            }
            false => vec![0; length],
        };
        let terms = Terms { first: is_mutual.into(), ..Terms::default() };
        let rest = [terms.as_bytes(), &answer];
        self.outgoing =
            Some(encode(messages::CONTROLLER_SUCCESS, transaction, [length as u8, 0], &rest));
        Ok(if is_mutual { Step::AwaitsVerdict } else { Step::Over(Ok(())) })
    }
}
