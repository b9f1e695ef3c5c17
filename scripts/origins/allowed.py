"""The differences from the bare origin that are no fault."""

import re
from dataclasses import dataclass
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs"
PAGES = [MANUAL / "semantics.md", MANUAL / "origins.md", MANUAL / "service.md"]


@dataclass(frozen=True)
class Allowance:
    """Each pattern is a regular expression for the whole of its subject."""

    origins: str
    modes: str
    # STEP.USER
    jobs: str
    # Only the start of a difference, as it is printed.
    differences: str
    # Words from one of PAGES.
    reason: str


ALL = ".*"
DEFERRING = "writeback|exclusive|ordered"
ALLOWED = [
    Allowance(
        "sshfs|rclone",
        ALL,
        r"change_owners\.user",
        r"result .*os\.chown.*: EPERM; bare: (EACCES|ok)",
        "The kernel checks every access against the owners, modes and POSIX ACLs that the origin "
        "reports.",
    ),
    Allowance(
        "exfat|ntfs|ntfs-nocase|sshfs|samba",
        DEFERRING,
        r"set_a_time_in_nanoseconds\..*",
        "shown near/new: mtime: 1500000001123456789;",
        "Write-back gives the origin's file the mtime that the mount showed.",
    ),
    Allowance(
        "exfat|samba",
        ALL,
        r"spellings_are_one_inode\..*|copy_to_another_case\..*",
        r"result .*(: True; bare: False|are the same file at .*; bare: (ran|exit 1, EIO))"
        r"|(shown|stored) near/photo\.jpg: (bytes: 100 bytes|size: 100;|mtime: 15)",
        "`cp a A` is refused, since both names are one inode",
    ),
    Allowance(
        "exfat|samba",
        ALL,
        r"rename_to_another_case\..*",
        r".*: \['report\.txt'\]; bare: \['Report\.txt'\]|\w+ near: directory mtime: 15",
        "A rename that changes only the case does nothing",
    ),
    Allowance(
        "exfat|samba|rclone",
        ALL,
        r"(replace_in_another_case|names_in_nfc_and_nfd)\..*",
        r"result .*: \['[Rr]eport\.txt'\]; bare: \['REPORT\.TXT'\]|\w+ near(/renamed)?: names: ",
        "A rename over a file keeps the spelling that the file had",
    ),
    Allowance(
        "exfat",
        ALL,
        r"make_symlinks\..*",
        r"result .*ENOTSUP.*; bare: ENOSYS",
        "`ENOSYS` from the origin arrives as `EOPNOTSUPP`",
    ),
    Allowance(
        "exfat",
        "exclusive|ordered",
        ALL,
        r"\w+ \S+: directory mtime: recent; bare: 15",
        "A deferred rename updates the mtime of its directories",
    ),
    Allowance(
        "exfat",
        DEFERRING,
        r"pack_and_unpack\..*",
        r"\w+ near/out/\S+: (directory )?mtime: 15\d+; bare: recent",
        "Write-back gives the origin's file the mtime that the mount showed.",
    ),
    Allowance(
        "overlayfs",
        "exclusive|ordered",
        r"replace_an_old_hard_link\..*",
        r"shown near/old: (links: 1; bare: 2|same inode as: nothing)",
        "A deferred removal lowers the link count at once",
    ),
    Allowance(
        "rclone",
        DEFERRING,
        r"unlink_an_open_file\..*",
        r"result .*os\.pread.*: 105 bytes, \w+; bare: EIO",
        "If you delete a file that is still open, fcache writes its data to the origin only if",
    ),
    Allowance(
        "rclone",
        ALL,
        r"inode_number_follows_a_rename\..*",
        r"result .*: \(True, False\);",
        "An inode number survives a rename",
    ),
    Allowance(
        "sshfs",
        ALL,
        r"(make_hard_links|hard_links_are_one_inode|link_far)\..*",
        r"result .*same_inode.*: True;"
        r"|shown .*: (links: 2; bare: 1|same inode as: .*; bare: nothing)",
        "A hard link that you make through the mount shows as a link",
    ),
    Allowance(
        "sshfs",
        DEFERRING,
        r"write_through_an_old_hard_link\..*",
        r'result 1\. w\.see\(read\("old"\)\): 100 bytes|shown near/old: (bytes|size|mtime): 1',
        "If the origin hides that two names are hard links, a write to one shows under the "
        "other only after write-back",
    ),
    # By then the client has met a directory under two names, and makes inode numbers up.
    Allowance(
        "samba",
        DEFERRING,
        r"write_through_an_old_hard_link\.user|name_that_windows_reserves\..*",
        r'result 1\. w\.see\(read\("old"\)\): 100 bytes|shown near/old: (bytes|size|mtime): 1'
        r"|shown \S+~\w\.C: (bytes: b''|size: 0);|stored \S+~\w\.C: clock: later",
        "If the origin hides that two names are hard links, a write to one shows under the "
        "other only after write-back",
    ),
    Allowance(
        "exfat|ntfs|ntfs-nocase|sshfs|rclone|samba",
        ALL,
        r"name_.*",
        r"result \d+\. w\.attempt\(read, .*: ENOENT; bare: E",
        "Looking up a forbidden name gives `ENOENT`",
    ),
    Allowance(
        "ntfs-nocase",
        ALL,
        r"(names?_|rename_|rotate_|save_|move_|swap_|inode_number_|rsync_|use_git).*",
        r"shown .*: (links: [23]; bare: 1|same inode as: .*; bare: nothing)",
        "A file that was renamed while open may show too many links until fcache next checks it",
    ),
    Allowance(
        "ntfs-nocase",
        ALL,
        r"(use_git|.*_case)\..*",
        r"shown \S+: names: ",
        "A name that you make through the mount keeps its spelling until fcache next checks",
    ),
    Allowance(
        "samba",
        ALL,
        r"name_that_windows_reserves\..*",
        r"shown \S+: names: \[('\w+~\w\.C', )?'aux\.c'\]; bare: \['\w+~\w\.C'\]",
        "A name that you make through the mount keeps its spelling until fcache next checks",
    ),
    Allowance(
        "samba",
        ALL,
        r"(.*hard_link.*|link_far|copy_a_tree_with_links_far)\..*",
        r"result .*same_inode.*: True;"
        r"|shown .*: (links: 2; bare: 1|same inode as: .*; bare: nothing)",
        "Hard links show as links",
    ),
    Allowance(
        "samba",
        ALL,
        r"unlink_an_open_file\..*",
        r"result .*lexists.*: False; bare: True",
        "A removed file that is still open has no name",
    ),
    Allowance(
        "samba",
        ALL,
        r"create_with_a_mode\.user",
        r"result the step: ran to its end; bare: EACCES|\w+ near/read-only: (bytes|size): ",
        "A program can write to a file that it has created read-only",
    ),
    Allowance(
        "samba",
        "exclusive|ordered",
        r"set_xattrs\..*",
        r"result .*XATTR_(CREATE|REPLACE).*; bare: ok|\w+ near/old: xattrs: ",
        "`XATTR_CREATE` and `XATTR_REPLACE` hold",
    ),
    Allowance(
        "samba",
        ALL,
        r"rsync_a_tree\..*",
        r"result .*itemize.*: ''; bare: '>f\.\.t|\w+ near/copy/sub/b: mtime: recent; bare: 15",
        "A write updates the mtime at once",
    ),
    Allowance(
        "nfs4.*",
        "exclusive|ordered",
        ALL,
        r"shown .*: xattrs: \{(.*)\}; bare: \{'system\.nfs4_acl': '[^']*'(, )?\1\}",
        "A file whose creation was deferred lacks the xattrs that the origin adds",
    ),
    Allowance(
        "exported",
        ALL,
        ALL,
        r"result .*xattr.*: ENOTSUP|(shown|stored) \S+: xattrs: .*; bare: .*'user\.",
        "Clients see no `user.*` xattrs.",
    ),
    Allowance(
        "nfs3.*",
        ALL,
        r"set_xattrs\..*",
        r"result .*os\.getxattr.*: ENODATA; bare: ENOTSUP",
        "Reading an xattr that a file lacks gives `ENODATA`",
    ),
    Allowance(
        "nfs4-btrfs",
        ALL,
        r"change_a_read_only_snapshot\..*",
        r"result .*os\.truncate.*: EROFS; bare: EACCES",
        "A refused `truncate` gives the error that `open` would",
    ),
    Allowance(
        "nfs4-btrfs",
        ALL,
        r"(files_in_subvolumes_are_distinct|change_a_read_only_snapshot)\..*",
        r"shown \S+: same inode as: (\S+/)old \1twin; bare: ",
        "Files in different subvolumes have different inode numbers",
    ),
]


def allowance(origin: str, mode: str, job: str, difference: str) -> Allowance | None:
    for entry in ALLOWED:
        subjects = ((entry.origins, origin), (entry.modes, mode), (entry.jobs, job))
        applies = all(re.fullmatch(pattern, subject) for pattern, subject in subjects)
        if applies and re.match(entry.differences, difference):
            return entry
    return None


def undocumented() -> list[str]:
    text = " ".join(word for page in PAGES for word in page.read_text().split())
    return sorted({entry.reason for entry in ALLOWED if entry.reason not in text})
