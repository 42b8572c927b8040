//! The shared log, when a client dies with a commit on its way.

use fastrand::Rng;
use skink_apps::Error;
use skink_apps::log::{Log, Position};
use skink_client::Client;
use skink_client::transport::{Answer, Op, Transport};
use skink_dataplane::Intents;

use super::appliance::Shared;
use crate::machine::Media;

/// It sends so many commits, and does not wait for the last.
struct Mortal {
    appliance: Shared,
    commits: u32,
    unanswered: Vec<u64>,
}

impl Transport for Mortal {
    fn submit(&mut self, token: u64, op: Op) {
        let writes =
            matches!(&op, Op::Commit { intents, .. } if *intents != Intents::default().encode());
        match self.commits {
            0 => self.unanswered.push(token),
            1 if writes => {
                drop(self.appliance.get().machine.handle.start(op));
                self.commits = 0;
                self.unanswered.push(token);
            }
            _ => {
                self.commits -= u32::from(writes);
                self.appliance.submit(token, op);
            }
        }
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        let dead = || Err(skink_client::Error::Connection("dead".to_owned()));
        answers.extend(self.unanswered.drain(..).map(|token| (token, dead())));
        self.appliance.poll(block && answers.is_empty(), answers);
    }

    fn another(&self) -> Result<Box<dyn Transport>, skink_client::Error> {
        unreachable!("one is enough")
    }
}

fn start(seed: u64) -> Shared {
    fastrand::seed(seed);
    let rng = &mut Rng::with_seed(seed);
    let media = Media::format(rng, &[256 + 40 * 128], Some(128));
    let appliance = Shared::start(rng, media, seed);
    appliance.get().machine.create("v", 8 << 20, false);
    let client = appliance.client();
    Log::format(&client, &client.volume("v").unwrap(), false).unwrap();
    appliance
}

fn open(client: &Client) -> Log {
    Log::open(client, &client.volume("v").unwrap()).unwrap()
}

fn mortal(appliance: &Shared, commits: u32) -> Log {
    drop(appliance.client());
    open(&Client::over(Mortal { appliance: appliance.clone(), commits, unanswered: Vec::new() }))
}

#[test]
fn what_a_reader_has_seen_of_an_unanswered_append_outlasts_a_power_cut() {
    let appliance = start(1);
    for at in (0..100).map(Position) {
        let client = appliance.client();
        let reader = open(&client);
        // This restarts the sequencer, which takes a commit too.
        reader.fill(Position(1000 + at.0)).unwrap();
        (0..3).for_each(|_| client.wait());
        let written = mortal(&appliance, 1).write(at, b"entry");
        drop(appliance.client());
        assert!(matches!(written, Err(Error::Client(skink_client::Error::InDoubt(_)))));
        let seen = (0..1000).map(|_| reader.read(at)).find(|it| *it != Err(Error::Unwritten(at)));
        assert_eq!(seen, Some(Ok(b"entry".to_vec())));
        appliance.get().cut_power();
        assert_eq!(Some(reader.read(at)), seen);
    }
}

#[test]
fn a_trim_that_stops_half_way_hides_all_that_it_should_and_can_be_finished() {
    for commits in 1..4 {
        let (appliance, floor) = (start(commits.into()), Position(500));
        assert!(
            open(&appliance.client())
                .append_all(&vec![vec![1; 4096]; 501])
                .iter()
                .all(Result::is_ok)
        );
        assert!(mortal(&appliance, commits).trim_before(floor).is_err());
        appliance.get().machine.idle(std::time::Duration::from_millis(1));
        appliance.get().cut_power();
        let client = appliance.client();
        let (log, check) =
            (open(&client), || Log::check(&client, &client.volume("v").unwrap()).unwrap());
        assert!((0..floor.0).map(Position).all(|at| log.read(at) == Err(Error::Trimmed(at))));
        assert!(check().items == 1 && check().used > 100 << 12);
        log.trim_before(floor).unwrap();
        assert!(check().used < 8 << 12 && log.read(floor) == Ok(vec![1; 4096]));
    }
}
