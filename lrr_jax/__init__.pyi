from .data.readers import read_entries as read_entries
from .data.readers import read_table as read_table
from .model.fitting import fit as fit
from .model.model import Model as Model
from .model.storage import load as load
