//! Diffie-Hellman in the groups of RFC 7919.

use std::sync::OnceLock;

use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};
use crypto_bigint::{BoxedUint, Limb, NonZero, Odd, Resize};

/// Each group's bits, and the offset that makes its modulus a safe prime.
const GROUPS: [(u32, u32); 5] =
    [(2048, 560_316), (3072, 2_625_351), (4096, 5_736_041), (6144, 15_705_020), (8192, 10_965_728)];
/// More than twice the strength of the largest group.
const EXPONENT_BITS: u32 = 448;

/// By NVMe's number. 0 is none, whose values are empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Group(u8);

/// 2^b - 2^(b-64) + (floor(2^(b-130) e) + offset) 2^64 - 1.
fn prime((bits, offset): (u32, u32)) -> BoxedUint {
    let one = BoxedUint::one_with_precision(bits);
    // The series for e, with 64 further bits to take its rounding.
    let (mut term, mut sum) = (one.shl(bits - 66), BoxedUint::zero_with_precision(bits));
    for divisor in (1u32..).map_while(|it| NonZero::new(Limb::from(it)).into_option()) {
        sum = sum.wrapping_add(&term);
        term = term.div_rem_limb(divisor).0;
        if term.is_zero().into() {
            break;
        }
    }
    let middle = sum.shr(64).wrapping_add(BoxedUint::from(offset).resize(bits)).shl(64);
    middle.wrapping_sub(one.shl(bits - 64)).wrapping_sub(&one)
}

impl Group {
    pub const IDS: [u8; 6] = [0, 1, 2, 3, 4, 5];

    pub fn from_id(id: u8) -> Option<Self> {
        Self::IDS.contains(&id).then_some(Self(id))
    }

    pub fn id(self) -> u8 {
        self.0
    }

    pub fn bytes(self) -> usize {
        self.0.checked_sub(1).map_or(0, |at| GROUPS[usize::from(at)].0 as usize / 8)
    }

    fn modulus(self) -> Option<&'static BoxedMontyParams> {
        static MODULI: [OnceLock<BoxedMontyParams>; 5] = [const { OnceLock::new() }; 5];
        let at = usize::from(self.0.checked_sub(1)?);
        let make = || BoxedMontyParams::new(Odd::new(prime(GROUPS[at])).expect("it is prime"));
        Some(MODULI[at].get_or_init(make))
    }
}

/// One side of one exchange.
pub(super) struct Exchange {
    pub group: Group,
    exponent: BoxedUint,
}

impl Exchange {
    pub fn new(group: Group) -> Self {
        let exponent = crate::random(EXPONENT_BITS as usize / 8);
        Self {
            group,
            exponent: BoxedUint::from_be_slice(&exponent, EXPONENT_BITS).expect("it fits"),
        }
    }

    pub fn public(&self) -> Vec<u8> {
        self.shared(&[2]).expect("2 generates each group")
    }

    /// `None` if theirs would give the secret away.
    pub fn shared(&self, theirs: &[u8]) -> Option<Vec<u8>> {
        let Some(modulus) = self.group.modulus() else { return Some(Vec::new()) };
        let one = BoxedUint::one_with_precision(modulus.bits_precision());
        let base = BoxedUint::from_be_slice(theirs, modulus.bits_precision()).ok()?;
        (one < base && base < modulus.modulus().as_ref().wrapping_sub(&one)).then(|| {
            BoxedMontyForm::new(base, modulus).pow(&self.exponent).retrieve().to_be_bytes().into()
        })
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use base64::prelude::{BASE64_STANDARD, Engine};

    use super::*;

    #[test]
    fn the_primes_are_those_of_openssl() {
        for group in GROUPS {
            let name = format!("group:ffdhe{}", group.0);
            let words = ["genpkey", "-genparam", "-algorithm", "DH", "-pkeyopt", &name];
            let pem = Command::new("openssl").args(words).output().unwrap().stdout;
            let lines = str::from_utf8(&pem).unwrap().lines().filter(|it| !it.starts_with('-'));
            let (der, ours) = (
                BASE64_STANDARD.decode(lines.collect::<String>()).unwrap(),
                prime(group).to_be_bytes(),
            );
            assert!(der.windows(ours.len()).any(|it| *it == *ours), "{name}");
        }
    }

    #[test]
    fn values_that_give_the_secret_away_are_refused() {
        let (exchange, mut top) =
            (Exchange::new(Group(1)), prime(GROUPS[0]).to_be_bytes().to_vec());
        assert_eq!(exchange.shared(&top), None);
        top[255] -= 1;
        for weak in [&top[..], &[0], &[1], &[0xff; 256]] {
            assert_eq!(exchange.shared(weak), None);
        }
    }
}
