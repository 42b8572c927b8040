//! The host's part.

use zerocopy::little_endian::U16;
use zerocopy::{FromZeros, IntoBytes};

use super::group::{Exchange, Group};
use super::messages::{self, Offer, Reader, Terms, encode};
use super::{Agreement, Challenge, Parties, Refusal, verify};
use crate::hash::Hash;

/// A way to a controller.
pub trait Carrier {
    /// How it can fail.
    type Error: From<Refusal>;
    /// Runs Authentication Send.
    fn send(&mut self, message: &[u8]) -> Result<(), Self::Error>;
    /// Runs Authentication Receive.
    fn receive(&mut self) -> Result<Vec<u8>, Self::Error>;
}

fn offer() -> Offer {
    let mut offer = Offer { protocol: messages::DH_HMAC_CHAP, ..Offer::new_zeroed() };
    (offer.hash_count, offer.group_count) = (Hash::ALL.len() as u8, Group::IDS.len() as u8);
    offer.hashes[..Hash::ALL.len()].copy_from_slice(&Hash::ALL.map(|hash| hash as u8));
    offer.groups[..Group::IDS.len()].copy_from_slice(&Group::IDS);
    offer
}

/// Proves the host's secret, and has the controller prove its own if `parties` has one.
pub fn authenticate<C: Carrier>(parties: &Parties, carrier: &mut C) -> Result<(), C::Error> {
    let transaction = U16::new(getrandom::u32().expect("Linux has random numbers") as u16);
    carrier.send(&encode(messages::NEGOTIATE, transaction, [0, 1], &[offer().as_bytes()]))?;

    let message = carrier.receive()?;
    let mut reader = Reader(&message);
    let terms: Terms = reader.head(messages::CHALLENGE, transaction).and_then(|_| reader.take())?;
    let hash = Hash::from_id(terms.first).ok_or(Refusal::NoHash)?;
    let exchange = Exchange::new(Group::from_id(terms.group).ok_or(Refusal::NoGroup)?);
    let theirs =
        Challenge { value: reader.bytes(hash.bytes())?.to_vec(), sequence: terms.sequence };
    let shared =
        exchange.shared(reader.bytes(exchange.group.bytes())?).ok_or(Refusal::Malformed)?;
    let (agreement, ours) =
        (Agreement { parties, hash, transaction, shared }, Challenge::random(hash));
    let is_mutual = parties.controller_secret.is_some();
    let terms = Terms {
        first: is_mutual.into(),
        group: 0,
        public_bytes: (exchange.group.bytes() as u16).into(),
        sequence: ours.sequence,
    };
    let value = if is_mutual { ours.value.clone() } else { vec![0; hash.bytes()] };
    let rest = [terms.as_bytes(), &agreement.hosts_response(&theirs), &value, &exchange.public()];
    carrier.send(&encode(messages::REPLY, transaction, [hash.bytes() as u8, 0], &rest))?;

    let message = carrier.receive()?;
    let mut reader = Reader(&message);
    reader.head(messages::CONTROLLER_SUCCESS, transaction).and_then(|_| reader.take::<Terms>())?;
    if !is_mutual {
        return Ok(());
    }
    match verify(reader.bytes(hash.bytes())?, &agreement.controllers_response(&ours)?) {
        Ok(()) => carrier.send(&encode(messages::HOST_SUCCESS, transaction, [0; 2], &[&[0; 8]])),
        Err(why) => {
            let _ = carrier.send(&messages::failure(messages::HOST_FAILURE, transaction, why));
            Err(why.into())
        }
    }
}
