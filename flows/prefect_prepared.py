"""Imported just before Prefect, which reads its settings once."""

from flows.prefect_setup import prepare

prepare()
