#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    mcpgate_gateway::fuzzing::session(data);
});
