"""Failures as the Java exceptions that Hadoop's clients expect, with Hadoop's status codes."""

from aiohttp import web

from protocol import errors
from yamafs.gateway.errors import Failure, Unauthenticated, refusal

ILLEGAL_ARGUMENT = "java.lang.IllegalArgumentException"
UNSUPPORTED = "java.lang.UnsupportedOperationException"
SECURITY = "java.lang.SecurityException"
FILE_NOT_FOUND = "java.io.FileNotFoundException"
IO = "java.io.IOException"
RUNTIME = "java.lang.RuntimeException"

_STATUSES = {ILLEGAL_ARGUMENT: 400, UNSUPPORTED: 400, SECURITY: 401, FILE_NOT_FOUND: 404, RUNTIME: 500}

_CLASSES: dict[type[Failure], str] = {
    Unauthenticated: SECURITY,
    errors.Invalid: ILLEGAL_ARGUMENT,
    errors.NotFound: FILE_NOT_FOUND,
    errors.Denied: "org.apache.hadoop.security.AccessControlException",
    errors.InTheClear: "org.apache.hadoop.security.AccessControlException",
    errors.NoKey: "org.apache.hadoop.security.AccessControlException",
    errors.ReadOnly: "org.apache.hadoop.hdfs.protocol.SnapshotAccessControlException",
    errors.Exists: "org.apache.hadoop.fs.FileAlreadyExistsException",
    errors.IsADirectory: "org.apache.hadoop.fs.FileAlreadyExistsException",
    errors.NotADirectory: "org.apache.hadoop.fs.ParentNotDirectoryException",
    errors.NotEmpty: "org.apache.hadoop.fs.PathIsNotEmptyDirectoryException",
    errors.InUse: "org.apache.hadoop.hdfs.protocol.AlreadyBeingCreatedException",
    errors.NotReady: "org.apache.hadoop.hdfs.server.namenode.SafeModeException",
    errors.QuotaExceeded: "org.apache.hadoop.hdfs.protocol.DSQuotaExceededException",
    errors.TooManyFiles: "org.apache.hadoop.hdfs.protocol.NSQuotaExceededException",
    errors.Busy: "org.apache.hadoop.ipc.RetriableException",
}


class RemoteException(Exception):
    def __init__(self, java_class: str, message: str) -> None:
        super().__init__(message)
        self.java_class = java_class

    def response(self) -> web.Response:
        name = self.java_class.rpartition(".")[2]
        body = {"exception": name, "javaClassName": self.java_class, "message": str(self)}
        return refusal(_STATUSES.get(self.java_class, 403), {"RemoteException": body})


def remote_exception(error: Failure | RemoteException, path: str) -> RemoteException:
    if isinstance(error, RemoteException):
        return error
    if isinstance(error, errors.NotFound):  # HdfsCLI looks for these very words.
        return RemoteException(FILE_NOT_FOUND, f"File does not exist: {path}")
    # What follows the semicolon in these is advice about the console's commands.
    is_about_names = isinstance(error, errors.Exists | errors.NotEmpty) and "; " in str(error).replace(
        path, ""
    )
    message = str(error).rpartition("; ")[0] if is_about_names else str(error)
    return RemoteException(_CLASSES.get(type(error), IO), message)
