/* SPDX-License-Identifier: MIT */
#pragma once

/* Returns only an errno. */
int exec_as_started(char **argv);
