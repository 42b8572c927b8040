;; Returns its input.
(module
  (import "skink" "input" (func $input (param i32 i32) (result i32)))
  (import "skink" "output" (func $output (param i32 i32)))
  (memory (export "memory") 8)
  (func (export "run")
    (call $output (i32.const 0) (call $input (i32.const 0) (i32.const 524288)))))
