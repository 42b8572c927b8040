//! Choices among many items, some far more popular than others.

use fastrand::Rng;

/// As in YCSB.
const EXPONENT: f64 = 0.99;

pub struct Zipf {
    /// The sum of the weights up to each rank, and the item that has the rank.
    ranks: Vec<(f64, u64)>,
}

impl Zipf {
    pub fn new(count: u64) -> Self {
        let mut items: Vec<_> = (0..count).collect();
        Rng::with_seed(count).shuffle(&mut items);
        let sums = (1..).scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-EXPONENT);
            Some(*sum)
        });
        Self { ranks: sums.zip(items).collect() }
    }

    pub fn choose(&self, rng: &mut Rng) -> u64 {
        let point = rng.f64() * self.ranks[self.ranks.len() - 1].0;
        self.ranks[self.ranks.partition_point(|&(sum, _)| sum < point)].1
    }
}
