//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* SysV objects and pseudoterminals, which stay charged to their creator. */

#define PTMX_DEVICE (5 << 20 | 2)
#define MINOR_MASK ((1 << 20) - 1)

static __always_inline struct holder_key own_reservation(void)
{
	return (struct holder_key){.kind = HOLDER_OBJECT_TICKET, .id = bpf_get_current_task()};
}

/* Reserves an object that has no id yet, and reports whether that was refused. */
static __always_inline bool try_charge_object(enum resource count, __s64 number)
{
	struct holder_key reservation = own_reservation();

	retire(&reservation);
	create_own_object(&reservation);
	if (!change(&reservation, count, number, TRY_CHARGE | WATCH))
		return false;
	retire(&reservation);
	return true;
}

/* What was reserved becomes the object's. The reservation goes first, to leave room in the map.
 */
__noinline int use_object_reservation(enum holder_kind kind, __u32 space, __u64 id)
{
	struct holder_key key = {kind, space, id}, reservation_key = own_reservation();
	struct object *reservation = bpf_map_lookup_elem(&objects, &reservation_key), copy = {};

	if (!reservation || bpf_map_lookup_elem(&objects, &key))
		return false;
	copy.owner = reservation->owner;
	copy.usage = reservation->usage;
	copy.born_ns = bpf_ktime_get_boot_ns();
	bpf_map_delete_elem(&objects, &reservation_key);
	if (!bpf_map_update_elem(&objects, &key, &copy, BPF_NOEXIST))
		return true;
	count_failure(objects_full);
	bpf_map_update_elem(&objects, &reservation_key, &copy, BPF_NOEXIST);
	return false;
}

static __always_inline void record_object(struct holder_key *key, enum resource count, __s64 number,
                                          __s64 segment_bytes)
{
	note_call(CALL_OTHER, 0);
	/* The reservation is for too little if the hook that notes the size was skipped. */
	if ((__s64)key->id >= 0 &&
	    (use_object_reservation(key->kind, key->space, key->id) || create_own_object(key))) {
		change(key, count, number, SET | WATCH);
		change(key, SHMSIZE, segment_bytes, SET | WATCH);
	}
	drop_reservation(HOLDER_OBJECT_TICKET, bpf_get_current_task());
}

static __always_inline struct holder_key ipc_key(enum holder_kind kind, struct ipc_namespace *namespace,
                                                 int id)
{
	return (struct holder_key){.kind = kind, .space = namespace->ns.inum, .id = id};
}

SEC("fexit/newque")
int BPF_PROG(on_new_queue, struct ipc_namespace *namespace, struct ipc_params *params, int id)
{
	struct holder_key key = ipc_key(HOLDER_QUEUE, namespace, id);

	record_object(&key, NMSGQ, 1, 0);
	return 0;
}

SEC("fexit/newary")
int BPF_PROG(on_new_sems, struct ipc_namespace *namespace, struct ipc_params *params, int id)
{
	struct holder_key key = ipc_key(HOLDER_SEMAPHORES, namespace, id);

	record_object(&key, NSEM, params->u.nsems, 0);
	return 0;
}

SEC("fexit/newseg")
int BPF_PROG(on_new_segment, struct ipc_namespace *namespace, struct ipc_params *params, int id)
{
	struct holder_key key = ipc_key(HOLDER_SEGMENT, namespace, id);

	record_object(&key, NSHM, 1, params->u.size);
	return 0;
}

static __always_inline int forget_ipc(enum holder_kind kind, struct ipc_namespace *namespace, int id)
{
	struct holder_key key = ipc_key(kind, namespace, id);

	retire(&key);
	return 0;
}

SEC("fentry/freeque")
int BPF_PROG(on_free_queue, struct ipc_namespace *namespace, struct kern_ipc_perm *queue)
{
	return forget_ipc(HOLDER_QUEUE, namespace, queue->id);
}

SEC("fentry/freeary")
int BPF_PROG(on_free_sems, struct ipc_namespace *namespace, struct kern_ipc_perm *set)
{
	return forget_ipc(HOLDER_SEMAPHORES, namespace, set->id);
}

SEC("fentry/shm_destroy")
int BPF_PROG(on_free_segment, struct ipc_namespace *namespace, struct shmid_kernel *segment)
{
	return forget_ipc(HOLDER_SEGMENT, namespace, segment->shm_perm.id);
}

SEC("fmod_ret/security_msg_queue_alloc")
int BPF_PROG(deny_queue)
{
	return try_charge_object(NMSGQ, 1) ? refuse(ENOSPC) : 0;
}

/* Returns 0 if the kernel skipped the hook that notes it. */
static __always_inline __u64 noted_size(void)
{
	struct thread *thread = current_thread();

	return thread && thread->call == CALL_OTHER && (__s64)thread->request > 0 ? thread->request : 0;
}

/* An object's size is filled in after its security hook has run. */
SEC("fentry/newary")
int BPF_PROG(on_semget, struct ipc_namespace *namespace, struct ipc_params *params)
{
	note_call(CALL_OTHER, params->u.nsems);
	return 0;
}

SEC("fmod_ret/security_sem_alloc")
int BPF_PROG(deny_sems)
{
	return try_charge_object(NSEM, noted_size() ?: 1) ? refuse(ENOSPC) : 0;
}

SEC("fentry/newseg")
int BPF_PROG(on_shmget, struct ipc_namespace *namespace, struct ipc_params *params)
{
	note_call(CALL_OTHER, params->u.size);
	return 0;
}

SEC("fmod_ret/security_shm_alloc")
int BPF_PROG(deny_segment)
{
	struct holder_key reservation = own_reservation();
	__u64 bytes = noted_size();

	if (try_charge_object(NSHM, 1))
		return refuse(ENOSPC);
	if (!change(&reservation, SHMSIZE, bytes < MAX_REQUEST ? bytes : MAX_REQUEST, TRY_CHARGE | WATCH))
		return 0;
	retire(&reservation);
	return refuse(ENOMEM);
}

SEC("fmod_ret/security_sem_semop")
int BPF_PROG(deny_semop, struct kern_ipc_perm *set, void *operations, unsigned int count)
{
	struct process *process = record_of(current_task());

	/* Only the largest call is remembered. */
	if (process && count <= process->sample.usage.nsemop && !is_watched(current_task(), BIT(NSEMOP)))
		return 0;
	return change_process(current_process(), NSEMOP, count, TRY_CHARGE | WATCH) ? refuse(E2BIG) : 0;
}

static __always_inline struct holder_key queue_key(int id)
{
	struct task_struct *task = current_task();

	return ipc_key(HOLDER_QUEUE, task->nsproxy->ipc_ns, id);
}

/* The rules are those of the queue's creator, who may not be the sender. */
static __always_inline __u32 watch_if_own(struct object *object)
{
	return object->owner.uid == user_of(current_task()) ? WATCH : WATCH | UNBORN;
}

/* Tells on_msgrcv which queue to look at. No size is negative. A rule may cover the queue and not
 * the caller, who needs a record for this note and for its latches. */
static __always_inline void note_queue(int id)
{
	record_of(current_task());
	note_call(CALL_OTHER, ~(__u64)id);
}

/* This runs under the queue's lock. */
SEC("fmod_ret/security_msg_queue_msgsnd")
int BPF_PROG(deny_message, struct kern_ipc_perm *permissions, struct msg_msg *message)
{
	struct holder_key key = queue_key(permissions->id);
	struct object *object = bpf_map_lookup_elem(&objects, &key);
	struct msg_queue *queue = (void *)permissions;
	__u32 how = SET | TRY_CHARGE;

	note_queue(permissions->id);
	if (object) {
		object->queue = address_of(queue);
		how |= watch_if_own(object);
	}
	if (change(&key, MSGQQUEUED, BPF_CORE_READ(queue, q_qnum) + 1, how) ||
	    change(&key, MSGQSIZE, BPF_CORE_READ(queue, q_cbytes) + message->m_ts, how))
		return refuse(EAGAIN);
	return 0;
}

static __always_inline int remeasure_queue(int id)
{
	struct holder_key key = queue_key(id);
	struct object *object = bpf_map_lookup_elem(&objects, &key);
	struct msg_queue *queue;

	if (!object || !(queue = (void *)object->queue))
		return 0;
	change(&key, MSGQQUEUED, BPF_CORE_READ(queue, q_qnum), SET | watch_if_own(object));
	change(&key, MSGQSIZE, BPF_CORE_READ(queue, q_cbytes), SET | watch_if_own(object));
	return 0;
}

SEC("fentry/security_msg_queue_msgrcv")
int BPF_PROG(on_message_match, struct kern_ipc_perm *permissions)
{
	struct holder_key key = queue_key(permissions->id);
	struct object *object = bpf_map_lookup_elem(&objects, &key);

	if (object)
		object->queue = address_of(permissions);
	note_queue(permissions->id);
	return 0;
}

/* A sender comes here when it hands its message to a waiting receiver, and so queues nothing. */
SEC("fentry/security_msg_queue_msgrcv")
int BPF_PROG(on_msgsnd, struct kern_ipc_perm *permissions, struct msg_msg *message,
             struct task_struct *receiver)
{
	return address_of(receiver) != bpf_get_current_task() ? remeasure_queue(permissions->id) : 0;
}

/* A receive ends here, and so does a send that failed. Compilers inline the functions of those calls. */
SEC("fentry/free_msg")
int BPF_PROG(on_msgrcv)
{
	struct thread *thread = current_thread();
	__s64 noted = thread && thread->call == CALL_OTHER ? thread->request : 0;

	if (noted >= 0)
		return 0;
	note_call(CALL_OTHER, 0);
	return remeasure_queue(~noted);
}

static __always_inline struct holder_key pty_key(struct dentry *node)
{
	struct inode *inode = node->d_inode;

	return (struct holder_key){
	    .kind = HOLDER_PTY, .space = inode->i_sb->s_dev, .id = inode->i_rdev & MINOR_MASK};
}

SEC("fexit/devpts_pty_new")
int BPF_PROG(on_new_pty, void *filesystem, int index, void *tty, struct dentry *node)
{
	struct holder_key key = pty_key(node);

	/* Reading through an error pointer gives zeros. */
	if (key.space)
		record_object(&key, PSEUDOTERMINALS, 1, 0);
	return 0;
}

SEC("fentry/devpts_pty_kill")
int BPF_PROG(on_free_pty, struct dentry *node)
{
	struct holder_key key = pty_key(node);

	retire(&key);
	return 0;
}

SEC("fmod_ret/security_file_open")
int BPF_PROG(deny_pty, struct file *file)
{
	return file->f_inode->i_rdev == PTMX_DEVICE && try_charge_object(PSEUDOTERMINALS, 1) ? refuse(EAGAIN)
	                                                                                     : 0;
}

SEC("fexit/ptmx_open")
int BPF_PROG(on_ptmx_open)
{
	drop_reservation(HOLDER_OBJECT_TICKET, bpf_get_current_task());
	return 0;
}

/* Applies what the daemon found by scanning. An object made since the scan is left alone. */
SEC("iter/bpf_map_elem")
int apply_edits(struct bpf_iter__bpf_map_elem *ctx)
{
	struct holder_key *found = ctx->key;
	struct edit *edit = ctx->value;

	if (!found || !edit)
		return 0;
	struct holder_key key = *found;
	struct object *object = bpf_map_lookup_elem(&objects, &key);

	if (object && object->born_ns > edit->seen_ns)
		return 0;
	if (edit->gone) {
		retire(&key);
		return 0;
	}
	if (!object) {
		open_user(edit->owner.uid, 0);
		open_accounts(&edit->owner);
		create_object(key, &edit->owner);
	}
	for (__u64 resource = 0; resource < NUM_RESOURCES; resource++)
		if (BIT(resource) & OBJECT_RESOURCES)
			change_unenforced(&key, resource, AMOUNT(edit->usage, resource), SET);
	return 0;
}
