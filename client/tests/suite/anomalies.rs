//! The classic anomalies, with the names that Berenson, Adya and Fekete gave them.

use skink_client::{Error, Transaction};

use crate::rig::Rig;

/// G0.
pub fn dirty_write_is_prevented(rig: &Rig) {
    let ([x, y], mut first, mut second) = (rig.cells(), rig.begin(), rig.begin());
    x.set(&mut first, 11);
    x.set(&mut second, 12);
    y.set(&mut second, 22);
    y.set(&mut first, 21);
    first.commit().unwrap();
    assert_eq!(second.commit(), Err(Error::Conflict));
    assert_eq!(rig.values([x, y]), [11, 21]);
}

/// G1a.
pub fn aborted_read_is_prevented(rig: &Rig) {
    let ([x, y], mut writer) = (rig.cells(), rig.begin());
    x.set(&mut writer, 11);
    let handle = writer.release().unwrap();
    assert_eq!(x.get(&mut rig.begin()), 10);
    rig.client.take_over(handle).unwrap().abort();
    assert_eq!((x.get(&mut rig.begin()), rig.values([x, y])), (10, [10, 20]));
}

/// G1b.
pub fn intermediate_read_is_prevented(rig: &Rig) {
    let ([x, _], mut writer) = (rig.cells(), rig.begin());
    x.set(&mut writer, 99);
    let (handle, mut reader) = (writer.release().unwrap(), rig.begin());
    let mut writer = rig.client.take_over(handle).unwrap();
    x.set(&mut writer, 11);
    writer.commit().unwrap();
    assert_eq!([x.get(&mut reader), x.get(&mut rig.begin())], [10, 11]);
}

/// G1c.
pub fn circular_information_flow_is_prevented(rig: &Rig) {
    let ([x, y], mut first, mut second) = (rig.cells(), rig.begin(), rig.begin());
    x.set(&mut first, 11);
    y.set(&mut second, 22);
    assert_eq!([y.get(&mut first), x.get(&mut second)], [20, 10]);
    first.commit().unwrap();
    rig.loses_if_serializable(second);
}

/// OTV.
pub fn vanishing_transaction_is_prevented(rig: &Rig) {
    let [x, y] = rig.cells();
    let set = |first, second| {
        let mut tx = rig.begin();
        x.set(&mut tx, first);
        y.set(&mut tx, second);
        tx.commit().unwrap();
    };
    set(11, 19);
    let mut reader = rig.begin();
    assert_eq!(x.get(&mut reader), 11);
    set(12, 18);
    assert_eq!(y.get(&mut reader), 19);
    reader.commit().unwrap();
}

/// P2.
pub fn non_repeatable_read_is_prevented(rig: &Rig) {
    let ([x, _], mut reader, mut writer) = (rig.cells(), rig.begin(), rig.begin());
    assert_eq!(x.get(&mut reader), 10);
    x.set(&mut writer, 11);
    writer.commit().unwrap();
    assert_eq!(x.get(&mut reader), 10);
    reader.commit().unwrap();
}

/// How many of the first eight blocks have data.
fn count(rig: &Rig, tx: &mut Transaction) -> usize {
    tx.read(&rig.a, 0..8 * 4096).unwrap().chunks(4096).filter(|block| block[0] != 0).count()
}

/// P3: blocks come and go in a range.
pub fn phantom_is_prevented(rig: &Rig) {
    let (_, mut reader, mut writer) = (rig.cells(), rig.begin(), rig.begin());
    assert_eq!(count(rig, &mut reader), 1);
    writer.discard(&rig.a, 0..4096).unwrap();
    writer.write(&rig.a, 3 * 4096, &[1; 3 * 4096]).unwrap();
    writer.commit().unwrap();
    assert_eq!([count(rig, &mut reader), count(rig, &mut rig.begin())], [1, 3]);
    reader.commit().unwrap();
}

/// P4.
pub fn lost_update_is_prevented(rig: &Rig) {
    let ([x, y], mut first, mut second) = (rig.cells(), rig.begin(), rig.begin());
    for (tx, amount) in [(&mut first, 1), (&mut second, 2)] {
        let value = x.get(tx);
        x.set(tx, value + amount);
    }
    first.commit().unwrap();
    assert_eq!(second.commit(), Err(Error::Conflict));
    assert_eq!(rig.values([x, y]), [11, 20]);
}

/// A5A.
pub fn read_skew_is_prevented(rig: &Rig) {
    let ([x, y], mut reader, mut writer) = (rig.cells(), rig.begin(), rig.begin());
    let first = x.get(&mut reader);
    x.set(&mut writer, 15);
    y.set(&mut writer, 15);
    writer.commit().unwrap();
    assert_eq!(first + y.get(&mut reader), 30);
    reader.commit().unwrap();
}

/// What makes serializability strict.
pub fn stale_read_is_prevented(rig: &Rig) {
    let ([x, _], other) = (rig.cells(), rig.client.another().unwrap());
    for value in 0..20 {
        let mut writer = rig.begin();
        x.set(&mut writer, value);
        writer.commit().unwrap();
        assert_eq!(x.get(&mut other.begin(rig.level).unwrap()), value);
    }
}

/// A5B: each sees that the other is still there, and leaves.
pub fn write_skew_is_prevented_only_if_serializable(rig: &Rig) {
    let ([x, y], mut first, mut second) = (rig.cells(), rig.begin(), rig.begin());
    assert_eq!([y.get(&mut first), x.get(&mut second)], [20, 10]);
    x.set(&mut first, 0);
    y.set(&mut second, 0);
    first.commit().unwrap();
    let skewed = rig.loses_if_serializable(second);
    assert_eq!(rig.values([x, y]), [0, if skewed { 0 } else { 20 }]);
}

/// G2: each finds a range empty, and writes in it.
pub fn write_skew_on_a_range_is_prevented_only_if_serializable(rig: &Rig) {
    let (mut first, mut second) = (rig.begin(), rig.begin());
    for (tx, block) in [(&mut first, 2), (&mut second, 5)] {
        assert_eq!(count(rig, tx), 0);
        tx.write(&rig.a, block * 4096, &[1; 4096]).unwrap();
    }
    first.commit().unwrap();
    let skewed = rig.loses_if_serializable(second);
    assert_eq!(count(rig, &mut rig.begin()), 1 + usize::from(skewed));
}

/// A6: a report shows the deposit, and yet the withdrawal is charged as if it came before it.
pub fn read_only_anomaly_is_prevented_only_if_serializable(rig: &Rig) {
    let ([x, y], mut withdrawal, mut deposit) = (rig.cells(), rig.begin(), rig.begin());
    assert_eq!(x.get(&mut withdrawal) + y.get(&mut withdrawal), 30);
    y.set(&mut deposit, 40);
    deposit.commit().unwrap();
    let mut report = rig.begin();
    assert_eq!([x.get(&mut report), y.get(&mut report)], [10, 40]);
    report.commit().unwrap();
    x.set(&mut withdrawal, 0);
    rig.loses_if_serializable(withdrawal);
}
