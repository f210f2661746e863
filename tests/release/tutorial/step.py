import numpy as np

from hgpmpc.runtime import Controller

controller = Controller.load("controller")
result = controller.step([0.5, 0.0], np.tile([3.0, 0.0], (31, 1)), np.zeros((30, 1)))
print(result.status.name, result.u)
