//! Queries on TPC-H's `lineitem`, kept as rows of one width.

use std::collections::VecDeque;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use skink_client::{Client, Program, TRANSFER_BYTES_MAX, Volume};
use tpchgen::generators::{LineItem, LineItemGenerator};

const WIDTH: usize = 128;
const ORDER: Column = Column(0, 8);
const QUANTITY: Column = Column(20, 4);
/// In cents, and in percent.
const PRICE: Column = Column(24, 4);
const DISCOUNT: Column = Column(28, 4);
/// In days since 1970.
const SHIPPED: Column = Column(36, 4);
const WHOLE: Column = Column(0, WIDTH);
const YEAR_1994: [i64; 2] = [8766, 9130];

/// Its offset and its length in a row.
#[derive(Clone, Copy)]
struct Column(usize, usize);

impl Column {
    fn of(self, row: &[u8]) -> &[u8] {
        &row[self.0..][..self.1]
    }

    fn number(self, row: &[u8]) -> i64 {
        i32::from_le_bytes(self.of(row).try_into().expect("it has four bytes")).into()
    }
}

impl std::fmt::Display for Column {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.0, self.1)
    }
}

fn encode(item: LineItem<'_>) -> Vec<u8> {
    let dates = [item.l_shipdate, item.l_commitdate, item.l_receiptdate]
        .map(|it| it.to_unix_epoch().into());
    let keys = [item.l_partkey, item.l_suppkey, item.l_linenumber.into(), item.l_quantity];
    let numbers = keys
        .into_iter()
        .chain([item.l_extendedprice.0, item.l_discount.0, item.l_tax.0])
        .chain(dates);
    let text = format!(
        "{}{}{:24}{:10}{:44}",
        item.l_returnflag, item.l_linestatus, item.l_shipinstruct, item.l_shipmode, item.l_comment
    );
    let numbers = numbers.flat_map(|it| (it as i32).to_le_bytes());
    item.l_orderkey.to_le_bytes().into_iter().chain(numbers).chain(text.bytes()).collect()
}

/// The first rows at scale factor 1.
pub fn generate(rows: usize) -> Vec<u8> {
    LineItemGenerator::new(1.0, 1, 1).iter().take(rows).flat_map(encode).collect()
}

struct Query {
    name: &'static str,
    wheres: Vec<(Column, [i64; 2])>,
    selects: &'static [Column],
    sum: Option<[Column; 2]>,
}

#[derive(Default, PartialEq)]
struct Answer {
    selected: Vec<u8>,
    sum: i64,
    rows: u64,
}

impl Query {
    fn at_the_appliance(
        &self,
        client: &Client,
        volume: &Volume,
        program: &Program,
        rows: u64,
    ) -> Result<Answer> {
        let wheres =
            self.wheres.iter().map(|(column, [low, high])| format!(" where {column} {low} {high}"));
        let selects = self.selects.iter().map(|column| format!(" select {column}"));
        let clauses: String =
            wheres.chain(selects).chain(self.sum.map(|[a, b]| format!(" sum {a}*{b}"))).collect();
        let (mut answer, mut next) = (Answer::default(), 0);
        while next < rows {
            let mut output = client.call(
                program,
                format!("{} {WIDTH} {next} {rows}{clauses}", volume.name).as_bytes(),
            )?;
            let mut pop = || {
                let number =
                    u64::from_le_bytes(*output.last_chunk().context("the output is too short")?);
                output.truncate(output.len() - 8);
                anyhow::Ok(number)
            };
            next = Some(pop()?).filter(|&it| it > next).context("the scan makes no progress")?;
            answer.rows += pop()?;
            answer.sum += if self.sum.is_some() { pop()? as i64 } else { 0 };
            answer.selected.append(&mut output);
        }
        Ok(answer)
    }

    fn at_the_client(&self, client: &Client, volume: &Volume, rows: u64) -> Result<Answer> {
        let (end, mut answer) = (rows * WIDTH as u64, Answer::default());
        let start =
            |at: u64| client.start_read(volume, at..end.min(at + TRANSFER_BYTES_MAX as u64));
        let mut reads = (0..end).step_by(TRANSFER_BYTES_MAX).map(start);
        let mut flying: VecDeque<_> = reads.by_ref().take(4).collect();
        while let Some(read) = flying.pop_front() {
            flying.extend(reads.next());
            for row in read.wait()?.chunks(WIDTH) {
                if self
                    .wheres
                    .iter()
                    .all(|&(column, [low, high])| (low..=high).contains(&column.number(row)))
                {
                    self.selects.iter().for_each(|column| answer.selected.extend(column.of(row)));
                    answer.sum += self.sum.map_or(0, |[a, b]| a.number(row) * b.number(row));
                    answer.rows += 1;
                }
            }
        }
        Ok(answer)
    }
}

#[derive(Clone, Copy, Serialize)]
pub struct Cost {
    /// All that has crossed this machine's loopback meanwhile, both ways and with every header.
    pub bytes: u64,
    pub seconds: f64,
}

#[derive(Serialize)]
pub struct Compared {
    pub query: &'static str,
    pub rows: u64,
    pub program: Cost,
    pub client: Cost,
}

fn loopback_bytes() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/net/dev")?;
    let line = table.lines().find_map(|line| line.trim_start().strip_prefix("lo:"));
    Ok(line.and_then(|it| it.split_whitespace().next()).context("there is no loopback")?.parse()?)
}

fn cost(work: impl FnOnce() -> Result<Answer>) -> Result<(Answer, Cost)> {
    crate::bench::job::go_on()?;
    let (before, started) = (loopback_bytes()?, Instant::now());
    let answer = work()?;
    Ok((
        answer,
        Cost { seconds: started.elapsed().as_secs_f64(), bytes: loopback_bytes()? - before },
    ))
}

pub fn measure(
    client: &Client,
    volume: &Volume,
    program: &Program,
    table: &[u8],
) -> Result<Vec<Compared>> {
    for (part, offset) in table.chunks(TRANSFER_BYTES_MAX).zip((0..).step_by(TRANSFER_BYTES_MAX)) {
        client.write(volume, offset, part)?;
    }
    client.flush()?;
    let mut prices: Vec<_> = table.chunks(WIDTH).map(|row| PRICE.number(row)).collect();
    let rows = prices.len();
    let dearest = vec![(PRICE, [*prices.select_nth_unstable(rows - rows / 10).1, i32::MAX.into()])];
    let sixth = vec![(SHIPPED, YEAR_1994), (DISCOUNT, [5, 7]), (QUANTITY, [0, 23])];
    let queries = [
        Query { name: "the dearest 10%", wheres: dearest.clone(), selects: &[WHOLE], sum: None },
        Query {
            name: "two columns of those",
            wheres: dearest,
            selects: &[ORDER, PRICE],
            sum: None,
        },
        Query { name: "query 6", wheres: sixth, selects: &[], sum: Some([PRICE, DISCOUNT]) },
    ];
    let compare = |query: &Query| {
        let (there, program) =
            cost(|| query.at_the_appliance(client, volume, program, rows as u64))?;
        let (here, client) = cost(|| query.at_the_client(client, volume, rows as u64))?;
        ensure!(here == there, "the program and the client differ on {}", query.name);
        Ok(Compared { query: query.name, rows: here.rows, program, client })
    };
    queries.iter().map(compare).collect()
}
