/* SPDX-License-Identifier: MIT */
#pragma once

/* Returns only an errno. */
int exec_as_started(char **argv);

/* Runs the command of cgexec's arguments in its groups, or returns if that is not plain or fails. */
void try_shortcut(char **arguments);
