"""The Ryu application: the only package that imports os_ken or ryu."""
