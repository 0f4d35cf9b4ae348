"""The commands' name for `lsm.storage.cache`."""

from lsm.storage.cache import enable as enable
