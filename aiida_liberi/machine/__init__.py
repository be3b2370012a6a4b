"""The computer that we run on: its free memory and disk, its files, its threads and its clock."""
