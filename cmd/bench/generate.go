package main

// The observer is the benchmark's own BPF, which shares nothing with the daemons that it times.
//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -target bpfel Observer observer.c -- -I../../bpf/include -mcpu=v3 -Wall -Werror
