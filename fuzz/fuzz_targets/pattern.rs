#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    mcpgate_policy::fuzzing::pattern(data);
});
