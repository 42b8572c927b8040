//! The rest of what the client promises.

use std::sync::atomic::{AtomicUsize, Ordering};

use skink_client::{Combiner, Error, IoError, Outcome, TX_BLOCKS_MAX, Transaction, TxHandle};

use crate::rig::Rig;

fn noise(length: usize) -> Vec<u8> {
    std::iter::repeat_with(|| fastrand::u8(1..)).take(length).collect()
}

pub fn it_reads_its_own_writes_and_discards(rig: &Rig) {
    const SIZE: usize = 10 * 4096;
    let mut model = noise(SIZE);
    rig.client.write(&rig.a, 0, &model).unwrap();
    for seed in 0..6 {
        let (mut tx, mut rng) = (rig.begin(), fastrand::Rng::with_seed(seed));
        for _ in 0..12 {
            let grain = [1, 16, 4096][rng.usize(..3)];
            let start = rng.usize(..SIZE / grain) * grain;
            let end = SIZE.min(start + rng.usize(..=9000 / grain) * grain);
            let bytes = start as u64..end as u64;
            match rng.u8(..6) {
                0 => tx.mark_accessed(&rig.a, bytes).unwrap(),
                1 => {
                    model[start..end].fill(0);
                    tx.discard(&rig.a, bytes).unwrap();
                }
                2 => tx = rig.client.take_over(tx.release().unwrap()).unwrap(),
                _ => {
                    rng.fill(&mut model[start..end]);
                    tx.write(&rig.a, bytes.start, &model[start..end]).unwrap();
                }
            }
            assert!(tx.read(&rig.a, 0..SIZE as u64).unwrap() == model, "seed {seed}");
        }
        tx.commit().unwrap();
        assert!(rig.client.read(&rig.a, 0..SIZE as u64).unwrap() == model, "seed {seed}");
    }
}

/// As in the paper: it reads the whole block, changes some bytes, and writes it all back.
fn change_block(rig: &Rig, at: usize, data: &[u8]) -> Transaction {
    let mut tx = rig.begin();
    let mut block = tx.read(&rig.a, 0..4096).unwrap();
    block[at..][..data.len()].copy_from_slice(data);
    tx.write(&rig.a, 0, &block).unwrap();
    tx
}

fn change_marked(rig: &Rig, at: usize, data: &[u8]) -> Transaction {
    let mut tx = change_block(rig, at, data);
    tx.mark_accessed(&rig.a, at as u64..(at + data.len()) as u64).unwrap();
    tx
}

pub fn marks_merge_commits_to_one_block(rig: &Rig) {
    let unmarked = change_block(rig, 4080, &[9; 16]);
    let all: Vec<_> = (0..8).map(|at| change_marked(rig, 16 * at, &[at as u8 + 1; 16])).collect();
    let commits: Vec<_> = all.into_iter().map(Transaction::start_commit).collect();
    commits.into_iter().for_each(|commit| _ = commit.wait().unwrap());
    assert_eq!(unmarked.commit(), Err(Error::Conflict));
    let mut expected: Vec<u8> = (1..=8).flat_map(|value| [value; 16]).collect();
    expected.resize(4096, 0);
    assert_eq!(rig.client.read(&rig.a, 0..4096).unwrap(), expected);
}

pub fn marks_conflict_within_a_fragment(rig: &Rig) {
    let (first, second) = (change_marked(rig, 16, &[1]), change_marked(rig, 31, &[2]));
    let mut reader = rig.begin();
    reader.read_marked(&rig.a, 20..21).unwrap();
    reader.write_marked(&rig.a, 32, &[3]).unwrap();
    first.commit().unwrap();
    assert_eq!(second.commit(), Err(Error::Conflict));
    rig.loses_if_serializable(reader);
}

pub fn a_change_outside_the_marks_is_kept(rig: &Rig) {
    let [mut first, mut second] = [1, 2].map(|value| change_block(rig, 100, &[value]));
    first.mark_accessed(&rig.a, 0..16).unwrap();
    second.mark_accessed(&rig.a, 16..32).unwrap();
    first.commit().unwrap();
    assert_eq!(second.commit(), Err(Error::Conflict));
    assert_eq!(rig.client.read(&rig.a, 100..101).unwrap(), [1]);
}

pub fn plain_writes_and_discards_conflict(rig: &Rig) {
    let tx = change_block(rig, 0, &[1]);
    rig.client.write(&rig.a, 512, &[2]).unwrap();
    assert_eq!(tx.commit(), Err(Error::Conflict));
    let tx = change_marked(rig, 0, &[1]);
    rig.client.discard(&rig.a, 0..1 << 20).unwrap();
    assert_eq!(tx.commit(), Err(Error::Conflict));
    let tx = change_marked(rig, 0, &[1]);
    rig.client.write(&rig.a, 16, &[2]).unwrap();
    tx.commit().unwrap();
    assert_eq!(rig.client.read(&rig.a, 0..17).unwrap().iter().sum::<u8>(), 3);
}

pub fn nesting_is_flat(rig: &Rig) {
    let ([x, y], mut outer) = (rig.cells(), rig.begin());
    let mut inner = outer.nested();
    x.set(&mut inner, 11);
    inner.commit();
    assert_eq!((x.get(&mut outer), rig.values([x, y])), (11, [10, 20]));
    outer.commit().unwrap();

    let mut outer = rig.begin();
    x.set(&mut outer, 12);
    y.set(&mut outer.nested(), 22);
    assert_eq!(outer.commit(), Err(Error::Doomed));
    assert_eq!(rig.values([x, y]), [11, 20]);
}

pub fn a_dropped_transaction_aborts(rig: &Rig) {
    // More than a host may have open.
    for _ in 0..11 {
        let all: Vec<_> = (0..100).map(|_| rig.client.start_begin(rig.level)).collect();
        all.into_iter().for_each(|tx| tx.wait().unwrap().write(&rig.a, 0, &[1]).unwrap());
    }
    assert_eq!(rig.client.read(&rig.a, 0..1).unwrap(), [0]);
}

pub fn it_passes_between_threads_and_connections(rig: &Rig) {
    let ([x, y], mut tx, data) = (rig.cells(), rig.begin(), noise(300_000));
    assert_eq!(rig.client.take_over(tx.handle()).err(), Some(IoError::OtherHands.into()));
    assert_eq!(y.get(&mut tx), 20);
    tx.write(&rig.b, 5, &data).unwrap();
    let (handle, other) = (tx.release().unwrap(), rig.client.another().unwrap());
    let work = || {
        let mut tx = other.take_over(handle).unwrap();
        assert!(tx.read(&rig.b, 5..300_005).unwrap() == data);
        x.set(&mut tx, 11);
        tx.release().unwrap();
    };
    std::thread::scope(|scope| drop(scope.spawn(work)));
    drop(other);
    // Its first owner's read still counts.
    let mut writer = rig.begin();
    y.set(&mut writer, 21);
    writer.commit().unwrap();
    let won = rig.loses_if_serializable(rig.client.take_over(handle).unwrap());
    assert_eq!(rig.values([x, y]), [10 + u8::from(won), 21]);
    assert_eq!(
        rig.client.resolve(handle),
        Ok(if won { Outcome::Committed } else { Outcome::Aborted })
    );
}

pub fn the_largest_commits_and_a_larger_is_refused(rig: &Rig) {
    let (mut tx, data) = (rig.begin(), noise(TX_BLOCKS_MAX * 4096 - 2));
    tx.write(&rig.a, 1, &data).unwrap();
    assert_eq!(tx.write(&rig.b, 0, &[1]), Err(IoError::TooLarge.into()));
    assert_eq!(tx.write(&rig.a, rig.a.size, &[1]), Err(IoError::OutOfRange.into()));
    tx.discard(&rig.b, 0..rig.b.size).unwrap();
    assert!(tx.commit().unwrap().is_some());
    assert!(rig.client.read(&rig.a, 1..1 + data.len() as u64).unwrap() == data);
}

pub fn a_made_up_handle_is_refused(rig: &Rig) {
    let handle = rig.begin().release().unwrap();
    for guess in [0, handle.0.wrapping_add(1), handle.0 ^ 1 << 64, handle.0 ^ (1 << 64 | 1)] {
        assert_eq!(rig.client.take_over(TxHandle(guess)).err(), Some(IoError::BadHandle.into()));
        assert_eq!(rig.client.resolve(TxHandle(guess)), Err(IoError::BadHandle.into()));
    }
    assert_eq!(rig.client.resolve(handle), Ok(Outcome::Aborted));
    assert_eq!(rig.client.take_over(handle).err(), Some(Error::Aborted));
}

pub fn retries_lose_no_increment(rig: &Rig) {
    let [x, y] = rig.cells();
    let increment = |tx: &mut Transaction| {
        let value = x.get(tx);
        x.set(tx, value + 1);
        Ok::<_, Error>(())
    };
    std::thread::scope(|scope| {
        for client in (0..4).map(|_| rig.client.another().unwrap()) {
            scope.spawn(move || {
                (0..20).for_each(|_| client.transact(rig.level, increment).unwrap())
            });
        }
    });
    let failing = |tx: &mut Transaction| increment(tx).and(Err::<(), _>(Error::Doomed));
    assert_eq!(rig.client.transact(rig.level, failing), Err(Error::Doomed));
    assert_eq!(rig.values([x, y]), [90, 20]);
}

pub fn one_thread_keeps_many_in_flight(rig: &Rig) {
    let start = |at: u8| {
        let mut tx = rig.begin();
        tx.write(&rig.a, u64::from(at) << 12, &[at; 4096]).unwrap();
        tx.start_commit()
    };
    let (mut commits, mut versions): (Vec<_>, _) = ((0..64).map(start).collect(), Vec::new());
    while !commits.is_empty() {
        rig.client.wait();
        versions.extend(
            commits.extract_if(.., |it| it.is_ready()).map(|it| it.wait().unwrap().unwrap()),
        );
    }
    versions.sort();
    versions.dedup();
    assert_eq!(versions.len(), 64);
    assert!(rig.client.read(&rig.a, 0..64 << 12).unwrap().into_iter().step_by(4096).eq(0..64));
}

pub fn plain_calls_take_any_alignment(rig: &Rig) {
    let mut data = noise(1 << 20);
    rig.client.write(&rig.a, 7, &data).unwrap();
    rig.client.discard(&rig.a, 107..9007).unwrap();
    data[100..9000].fill(0);
    rig.client.flush().unwrap();
    rig.client.please_cache(&rig.a, 3..50_000).unwrap();
    assert!(rig.client.read(&rig.a, 7..7 + (1 << 20)).unwrap() == data);
    let end = rig.a.size;
    assert_eq!(rig.client.read(&rig.a, end - 1..end + 1), Err(IoError::OutOfRange.into()));
    assert_eq!(rig.client.write(&rig.a, 0, &vec![0; 2 << 20]), Err(IoError::TooLarge.into()));
    assert_eq!(rig.client.volume("c"), Err(Error::NoVolume("c".to_owned())));
}

pub fn only_what_is_relied_on_conflicts(rig: &Rig) {
    let (a, [mut blind, mut mixed, mut strict]) = (&rig.a, [(); 3].map(|()| rig.begin()));
    blind.please_cache(true);
    assert_eq!(blind.peek(a, 0..2).unwrap(), [0, 0]);
    blind.overwrite(a, 1, &[2; 5000]).and_then(|()| blind.overwrite(a, 9, &[])).unwrap();
    mixed.write(a, 100, &[3]).and_then(|()| mixed.overwrite(a, 0, &[3; 8192])).unwrap();
    strict.read(a, 0..1).and_then(|_| strict.write(&rig.b, 0, &[4])).unwrap();
    strict.serialize();
    rig.client.write(a, 0, &[1; 8192]).unwrap();
    assert_eq!(
        [mixed, strict, blind].map(|tx| tx.commit().err()),
        [Some(Error::Conflict), Some(Error::Conflict), None]
    );
    assert_eq!(rig.client.read(a, 0..5002).unwrap(), [&[1][..], &[2; 5000], &[1]].concat());
}

pub fn a_job_that_fails_takes_no_other_of_its_group_with_it(rig: &Rig) {
    let (combiner, largest) = (Combiner::default(), AtomicUsize::new(0));
    let work = |tx: &mut Transaction, jobs: &[u64]| {
        largest.fetch_max(jobs.len(), Ordering::Relaxed);
        let add = |&offset: &u64| {
            let count = tx.read(&rig.a, offset..offset + 1)?[0];
            tx.write(&rig.a, offset, &[count + 1]).map(|()| count)
        };
        jobs.iter().map(add).collect::<Result<Vec<_>, Error>>()
    };
    let run = |offset| {
        let client = rig.client.another().unwrap();
        (0..20).map(|_| combiner.run(&client, offset, 1, work)).collect::<Vec<_>>()
    };
    while largest.load(Ordering::Relaxed) < 2 {
        rig.client.write(&rig.a, 0, &[0]).unwrap();
        let [bad, good @ ..] = std::thread::scope(|scope| {
            [rig.a.size, 0, 0, 0, 0]
                .map(|it| scope.spawn(move || run(it)))
                .map(|it| it.join().unwrap())
        });
        assert!(bad.iter().all(|it| *it == Err(Error::Store(IoError::OutOfRange))));
        let mut counts: Vec<_> = good.into_iter().flatten().map(Result::unwrap).collect();
        counts.sort_unstable();
        assert_eq!(counts, Vec::from_iter(0..80));
    }
}

pub fn a_sequencer_deals_each_number_once_in_its_term(rig: &Rig) {
    use skink_client::{Count, Term};
    let (term, first) = (Term(fastrand::u64(..)), 1 << 40);
    let count = |count| rig.client.count(&rig.a, term, count);
    assert_eq!(count(Count::Take(1)), Err(IoError::OtherTerm.into()));
    assert_eq!(count(Count::Start(first)), Ok(first));
    let flying: Vec<_> =
        (0..50).map(|_| rig.client.start_count(&rig.a, term, Count::Take(2))).collect();
    let mut taken: Vec<_> = flying.into_iter().map(|it| it.wait().unwrap()).collect();
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter((first..first + 100).step_by(2)));
    assert_eq!(count(Count::Start(0)), Ok(first + 100));
    assert_eq!(count(Count::Reach(u64::MAX)), Ok(first + 100));
    assert_eq!(count(Count::Take(1)), Err(IoError::OutOfRange.into()));
}
