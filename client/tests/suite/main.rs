//! One suite, over each transport and at each level of isolation.
//!
//! The kernel's needs a connected namespace, so `tests/guest/nvme-tcp.sh` runs those in the guest.

mod anomalies;
mod behaviour;
mod rig;
mod versions;

macro_rules! suite {
    ($($module:ident::$name:ident),* $(,)?) => {
        suite!(@transport local [] $($module::$name)*);
        suite!(@transport tcp [] $($module::$name)*);
        suite!(@transport kernel ["runs in the guest"] $($module::$name)*);
    };
    (@transport $transport:ident $ignore:tt $($module:ident::$name:ident)*) => {
        mod $transport {
            mod serializable {
                $(suite!(@test $transport Serializable $ignore $module::$name);)*
            }
            mod snapshot {
                $(suite!(@test $transport Snapshot $ignore $module::$name);)*
            }
        }
    };
    (@test $transport:ident $level:ident [$($why:literal)?] $module:ident::$name:ident) => {
        #[test]
        $(#[ignore = $why])?
        fn $name() {
            crate::$module::$name(&crate::rig::Rig::$transport(skink_client::Isolation::$level));
        }
    };
}

suite![
    anomalies::dirty_write_is_prevented,
    anomalies::aborted_read_is_prevented,
    anomalies::intermediate_read_is_prevented,
    anomalies::circular_information_flow_is_prevented,
    anomalies::vanishing_transaction_is_prevented,
    anomalies::non_repeatable_read_is_prevented,
    anomalies::phantom_is_prevented,
    anomalies::lost_update_is_prevented,
    anomalies::read_skew_is_prevented,
    anomalies::stale_read_is_prevented,
    anomalies::write_skew_is_prevented_only_if_serializable,
    anomalies::write_skew_on_a_range_is_prevented_only_if_serializable,
    anomalies::read_only_anomaly_is_prevented_only_if_serializable,
    behaviour::it_reads_its_own_writes_and_discards,
    behaviour::marks_merge_commits_to_one_block,
    behaviour::marks_conflict_within_a_fragment,
    behaviour::a_change_outside_the_marks_is_kept,
    behaviour::plain_writes_and_discards_conflict,
    behaviour::only_what_is_relied_on_conflicts,
    behaviour::nesting_is_flat,
    behaviour::a_dropped_transaction_aborts,
    behaviour::it_passes_between_threads_and_connections,
    behaviour::the_largest_commits_and_a_larger_is_refused,
    behaviour::a_made_up_handle_is_refused,
    behaviour::retries_lose_no_increment,
    behaviour::a_job_that_fails_takes_no_other_of_its_group_with_it,
    behaviour::one_thread_keeps_many_in_flight,
    behaviour::plain_calls_take_any_alignment,
    behaviour::a_sequencer_deals_each_number_once_in_its_term,
    versions::they_are_written_read_and_priced_by_number,
    versions::a_snapshot_is_kept_while_open_and_written_at_once,
    versions::a_session_sees_one_version_at_every_level,
];
