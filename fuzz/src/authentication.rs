//! Runs DH-HMAC-CHAP, and changes the messages of both sides on their way.

use skink_security::chap::{self, Carrier, Parties, Progress, Refusal, Verifier};
use skink_security::{ChapKey, TlsKey};

use crate::input::Input;
use crate::sample::SECRET;

struct Meddler<'a> {
    verifier: Verifier,
    input: Input<'a>,
}

impl Meddler<'_> {
    fn meddle(&mut self, mut message: Vec<u8>) -> Vec<u8> {
        loop {
            let (input, length) = (&mut self.input, message.len());
            match input.below(8) {
                0 | 1 => return message,
                2 => message.truncate(input.below(length + 1)),
                3 => message.extend(input.run()),
                4 => self.verifier.take(input.run()),
                5 => input.change(&mut message[..length.min(16)], 1),
                _ => input.change(&mut message, 1),
            }
        }
    }
}

impl Carrier for Meddler<'_> {
    type Error = Refusal;

    fn send(&mut self, message: &[u8]) -> Result<(), Refusal> {
        let mut message = message.to_vec();
        // The offer's only group becomes the null one, which takes no time.
        if message.starts_with(&[0, 0]) && !self.input.one_in(64) {
            message[11] = 1;
        }
        let message = self.meddle(message);
        self.verifier.take(&message);
        Ok(())
    }

    fn receive(&mut self) -> Result<Vec<u8>, Refusal> {
        let message = self.verifier.give();
        Ok(self.meddle(message))
    }
}

pub fn authentication(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let _ = (text.parse::<ChapKey>(), text.parse::<TlsKey>());
    let mut input = Input(bytes);
    let (is_mutual, is_impostor) = (input.one_in(2), input.one_in(2));
    let (secret, controller_secret) = (SECRET.clone(), is_mutual.then(ChapKey::generate));
    let mut parties =
        Parties { host: "nqn.h".into(), subsystem: "nqn.s".into(), secret, controller_secret };
    let mut meddler = Meddler { verifier: Verifier::new(parties.clone()), input };
    if is_impostor {
        parties.secret = ChapKey::generate();
    }
    let _ = chap::authenticate(&parties, &mut meddler);
    let passed = meddler.verifier.progress() == Progress::Passed;
    assert!(if is_impostor { !passed } else { passed || bytes.len() > 2 });
}
