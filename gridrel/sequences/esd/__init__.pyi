from .conversion import to_event_tree as to_event_tree
