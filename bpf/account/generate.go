// Package account holds the BPF programs that count resources and enforce rctl rules.
package account

//go:generate go run generate_resources.go
//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -target bpfel -type action -type batch_layout -type classes -type event -type event_kind -type holder_kind -type identity -type kind -type limit -type name_space -type owner -type sample -type saved_rlimit -type usage Account account.c -- -I../include -mcpu=v3 -Wall -Werror
