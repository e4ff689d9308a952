"""The sizes and ceilings that every process relies on."""

KIB = 1 << 10
MIB = 1 << 20

BLOCK_BYTES = MIB
COPIES_MAX = 16
NODES_MAX = 4096
SLOTS_MAX = 1 << 27  # On one node. The daemon keeps a few bytes for every slot, used or not.
CLUSTER_SLOTS_MAX = 1 << 29
HOST_BYTES_MAX = 253

FILE_NAME_BYTES_MAX = 255
DIRECTORY_NAME_BYTES_MAX = 254
PATH_BYTES_MAX = 4096
PATH_DEPTH_MAX = 256

BODY_BYTES_MAX = 4 * MIB
NODE_BODY_BYTES_MAX = 768 * KIB  # Fits a write of a page of blocks with the most copies.
PAYLOAD_BYTES_MAX = BLOCK_BYTES
GREETING_BYTES_MAX = 4 * KIB  # The largest body accepted from a peer that has not said who it is.
TOKEN_BYTES_MAX = 2 * KIB
ROWS_MAX = 65_536

PAGE_ROWS = 1024  # Entries, files or blocks in one request or answer.
PAGE_BYTES = MIB  # Text in one request or answer; a page of long paths ends early.
REPORT_PAGE_SLOTS = 4096

HEARTBEAT_S = 1.0
GREETING_TIMEOUT_S = 10.0
