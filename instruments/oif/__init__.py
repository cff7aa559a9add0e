"""Modules that follow an agreement of the Optical Internetworking Forum."""
