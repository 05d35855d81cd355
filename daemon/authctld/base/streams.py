"""The connection type, under the name that network.py imports."""

from authctld.base.dial import Connection as Connection
