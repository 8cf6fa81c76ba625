// Package classify holds the BPF programs that match processes against cgrules.conf.
package classify

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -target bpfel -type cause -type sticky -type scan_mode -type listed -type rule_flag -type id_kind -type capacity -type outcome -type match -type settings Classify classify.c -- -I../include -I../../loader/mover -mcpu=v3 -Wall -Werror
