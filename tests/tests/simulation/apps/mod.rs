//! Each application alone against a plain map, through power cuts.

pub mod appliance;
pub mod files;
pub mod keys;
pub mod log;
mod orphans;
pub mod subject;

use appliance::Shared;
use fastrand::Rng;
use skink_client::{Client, Volume};
use subject::Life;

use crate::machine::Media;
use crate::tally::Tally;

/// An application on a volume, and what it should hold.
pub trait App {
    /// Does one thing, and checks its answer. With `grows`, more is added than removed.
    fn step(&mut self, rng: &mut Rng, grows: bool, tally: &mut Tally);
    /// The same on another volume, which should hold the same now.
    fn on(&self, client: &Client, volume: &Volume) -> Box<dyn App>;
    /// Compares all of it, and checks its consistency.
    fn verify(&self);
    /// Removes everything, and returns the blocks that are still used.
    fn empty(&mut self) -> u64;
}

fn run<T: App>(
    new: fn(&Client, &Volume, &mut Rng) -> T,
    (seeds, steps): (u64, u32),
    events: &[&str],
) {
    crate::run(crate::seeds(seeds), &[events, &["power cuts", "full"]].concat(), |seed, tally| {
        fastrand::seed(seed);
        let rng = &mut Rng::with_seed(seed);
        let media = Media::format(rng, &[256 + 40 * 128; 2], Some(128));
        let appliance = Shared::start(rng, media, seed);
        appliance.get().machine.create(
            "v",
            [1 << 20, 3 << 20, 12 << 20, 12 << 20][seed as usize % 4],
            false,
        );
        let client = appliance.client();
        let mut app = new(&client, &client.volume("v").unwrap(), rng);
        appliance.get().crashes = true;
        for step in 1..=steps {
            app.step(rng, step < 2500, tally);
            if step % 1000 == 0 || step == steps {
                appliance.calmly(|| app.verify());
            } else if step % 128 == 0 {
                appliance.get().cut_power();
            }
        }
        assert!(appliance.calmly(|| app.empty()) <= 1, "space is not given back");
        assert_eq!(tally.count(log::GIVEN_UP), 0);
        tally.add("power cuts", appliance.get().cuts);
    });
}

const RACES: [&str; 2] = ["conflicts", "commits beside others"];

#[test]
fn the_key_value_stores_agree_with_a_map() {
    run(Life::<keys::Keys>::new, (12, 4000), &RACES);
}

#[test]
fn the_file_system_agrees_with_a_map() {
    run(Life::<files::Tree>::new, (8, 4000), &[RACES[0], RACES[1], "still truncating"]);
}

#[test]
fn the_log_agrees_with_a_map() {
    run(log::Life::new, (8, 1200), &["refused"]);
}
