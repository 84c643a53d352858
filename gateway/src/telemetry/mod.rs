//! The outputs that operators watch: the audit log, metrics and traces.

pub mod audit_log;
pub mod audit_record;
pub mod metrics;
pub mod trace;
