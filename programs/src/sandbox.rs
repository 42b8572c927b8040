//! A compiled module, and one run of it within its limits.

use skink_client::{Error, Fault, Transaction};
use wasmi::errors::{ErrorKind, InstantiationError, MemoryError};
use wasmi::{
    CompilationMode, Config, EnforcedLimits, Engine, Linker, Memory, Module, Store, StoreLimits,
    StoreLimitsBuilder, TrapCode, TypedFunc, TypedResumableCall,
};

use crate::call::Setting;
use crate::imports::{self, Dealings, Request};

/// About one for each instruction.
const FUEL: u64 = 1_000_000_000;
/// After so much, the run's time and its caller are looked at.
const FUEL_SLICE: u64 = 1_000_000;
const MEMORY_BYTES: usize = 16 << 20;
const TABLE_ELEMENTS: usize = 1 << 16;
const METERED: &str = "the engine counts fuel";

pub(crate) struct Sandbox {
    module: Module,
    linker: Linker<StoreLimits>,
}

/// Each run has a fresh one.
struct Instance {
    store: Store<StoreLimits>,
    memory: Memory,
    entry: TypedFunc<(), ()>,
}

fn fault_of(error: &wasmi::Error) -> Fault {
    match error.kind() {
        ErrorKind::TrapCode(TrapCode::GrowthOperationLimited)
        | ErrorKind::Memory(MemoryError::ResourceLimiterDeniedAllocation)
        | ErrorKind::Instantiation(InstantiationError::FailedToInstantiateMemory(_)) => {
            Fault::Memory
        }
        _ => Fault::Trapped { message: brief(error) },
    }
}

/// The message may quote the module.
fn brief(error: &wasmi::Error) -> String {
    error.to_string().split_whitespace().collect::<Vec<_>>().join(" ").chars().take(300).collect()
}

impl Sandbox {
    /// Fails with the reason if the module could never run.
    pub fn new(bytes: &[u8]) -> Result<Self, String> {
        let mut config = Config::default();
        config
            .consume_fuel(true)
            .allow_start_fn(false)
            // An import could not be resumed after one.
            .wasm_tail_call(false)
            .ignore_custom_sections(true)
            .compilation_mode(CompilationMode::Eager)
            .enforced_limits(EnforcedLimits::strict());
        // Its own, since an engine never frees the code that it has compiled.
        let engine = Engine::new(&config);
        let module = Module::new(&engine, bytes).map_err(|error| brief(&error))?;
        let mut linker = Linker::new(&engine);
        imports::define(&mut linker).expect("their names differ");
        let sandbox = Self { module, linker };
        match sandbox.instantiate() {
            Ok(_) => Ok(sandbox),
            Err(Fault::Trapped { message }) => Err(message),
            Err(_) => Err("its memory starts at more than 16 MiB".to_owned()),
        }
    }

    fn instantiate(&self) -> Result<Instance, Fault> {
        let limits = StoreLimitsBuilder::new()
            .memory_size(MEMORY_BYTES)
            .tables(4)
            .table_elements(TABLE_ELEMENTS)
            .trap_on_grow_failure(true);
        let mut store = Store::new(self.module.engine(), limits.build());
        store.limiter(|limits| limits);
        let instance = self.linker.instantiate_and_start(&mut store, &self.module);
        let instance = instance.map_err(|error| fault_of(&error))?;
        let lacks = |what| Fault::Trapped { message: format!("it exports no {what}") };
        let memory = instance.get_memory(&store, "memory").ok_or_else(|| lacks("`memory`"))?;
        let entry = instance.get_typed_func(&store, "run");
        let entry = entry.map_err(|_| lacks("function `run` without parameters or results"))?;
        Ok(Instance { store, memory, entry })
    }

    /// Returns the output.
    pub fn run(
        &self,
        setting: &Setting<'_>,
        tx: &mut Transaction,
        input: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let Instance { mut store, memory, entry } = self.instantiate()?;
        let mut dealings = Dealings { setting, tx, input, output: Vec::new(), volumes: Vec::new() };
        let mut reserve = FUEL - FUEL_SLICE;
        let mut spend = |store: &mut Store<_>, needed: u64, spent: u64| {
            let mut fuel = store.get_fuel().expect(METERED);
            if fuel < needed {
                setting.go_on_computing()?;
                let more = reserve.min(FUEL_SLICE.saturating_add(needed));
                (fuel, reserve) = (fuel + more, reserve - more);
            }
            let left = (fuel >= needed).then(|| fuel - spent).ok_or(Fault::Fuel)?;
            store.set_fuel(left).expect(METERED);
            setting.go_on()
        };
        store.set_fuel(FUEL_SLICE).expect(METERED);
        let mut state = entry.call_resumable(&mut store, ());
        loop {
            state = match state.map_err(|error| fault_of(&error))? {
                TypedResumableCall::Finished(()) => {
                    return setting.go_on().map(|()| dealings.output);
                }
                TypedResumableCall::OutOfFuel(call) => {
                    spend(&mut store, call.required_fuel(), 0)?;
                    call.resume(&mut store)
                }
                TypedResumableCall::HostTrap(call) => {
                    let error = call.host_error();
                    let request =
                        *error.downcast_ref::<Request>().ok_or_else(|| fault_of(error))?;
                    spend(&mut store, request.fuel(), request.fuel())?;
                    let result = dealings.grant(request, memory.data_mut(&mut store))?;
                    call.resume(&mut store, result.as_slice())
                }
            };
        }
    }
}
